#include "plugin/squid/addresses.h"

#include <arpa/inet.h>
#include <string.h>
#include <uv.h>

enum { MAPPED_PREFIX_BYTES = 12 };

static struct in6_addr widen(const struct sockaddr *address)
{
    if (address->sa_family == AF_INET6)
        return ((const struct sockaddr_in6 *)(const void *)address)->sin6_addr;
    struct in6_addr mapped = {.s6_addr = {[10] = 0xFF, [11] = 0xFF}};
    memcpy(mapped.s6_addr + MAPPED_PREFIX_BYTES,
           &((const struct sockaddr_in *)(const void *)address)->sin_addr, sizeof(struct in_addr));
    return mapped;
}

bool address_set_has(const address_set *set, const struct sockaddr *address)
{
    const struct in6_addr wanted = widen(address);
    for (size_t at = 0; at < set->len; at += sizeof wanted)
        if (memcmp(set->data + at, wanted.s6_addr, sizeof wanted) == 0)
            return true;
    return false;
}

static void add(address_set *set, const struct sockaddr *address)
{
    const struct in6_addr wide = widen(address);
    if (!address_set_has(set, address))
        cd_buf_put(set, &wide, sizeof wide);
}

bool address_set_resolve(address_set *set, const char *host)
{
    struct addrinfo *found;
    if (getaddrinfo(host, NULL, &(struct addrinfo){.ai_socktype = SOCK_DGRAM}, &found) != 0)
        return false;
    for (const struct addrinfo *one = found; one; one = one->ai_next) {
        const struct in6_addr wide = widen(one->ai_addr);
        const struct sockaddr_in loopback = {.sin_family = AF_INET,
                                             .sin_addr = {htonl(INADDR_LOOPBACK)}};
        add(set, one->ai_addr);
        if (IN6_IS_ADDR_V4MAPPED(&wide) && wide.s6_addr[MAPPED_PREFIX_BYTES] == IN_LOOPBACKNET)
            add(set, (const struct sockaddr *)&loopback); /* the source unless it binds its own */
    }
    freeaddrinfo(found);
    return true;
}

bool address_set_text(const address_set *set, size_t i, char text[INET6_ADDRSTRLEN])
{
    struct in6_addr address;
    if (i >= set->len / sizeof address)
        return false;
    memcpy(&address, set->data + i * sizeof address, sizeof address);
    return IN6_IS_ADDR_V4MAPPED(&address)
               ? inet_ntop(AF_INET, address.s6_addr + MAPPED_PREFIX_BYTES, text, INET6_ADDRSTRLEN)
               : inet_ntop(AF_INET6, &address, text, INET6_ADDRSTRLEN);
}

bool address_parse(const char *host, uint16_t port, struct sockaddr_storage *out)
{
    *out = (struct sockaddr_storage){0};
    return uv_ip4_addr(host, port, (struct sockaddr_in *)out) == 0 ||
           uv_ip6_addr(host, port, (struct sockaddr_in6 *)out) == 0;
}
