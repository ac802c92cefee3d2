#include "plugin/net/ip.h"

#include <arpa/inet.h>
#include <stddef.h>
#include <stdlib.h>

enum { V4_BITS = 32, V6_BITS = 128 };

static const ip_address v4_wildcard = {.s6_addr = {[10] = 0xff, 0xff}};
static const ip_address v4_localhost = {.s6_addr = {[10] = 0xff, 0xff, 127, 0, 0, 1}};

bool ip_parse(slice text, ip_address *ip)
{
    char copy[INET6_ADDRSTRLEN] = "";
    if (text.len == 0 || text.len >= sizeof copy || memchr(text.at, '\0', text.len))
        return false;
    memcpy(copy, text.at, text.len);
    if (strchr(copy, ':'))
        return inet_pton(AF_INET6, copy, ip) == 1;
    *ip = v4_wildcard;
    return inet_pton(AF_INET, copy, ip->s6_addr + IP_V4_OFFSET) == 1;
}

ip_label ip_format(const ip_address *ip)
{
    ip_label label;
    if (ip_is_v4(ip))
        inet_ntop(AF_INET, ip->s6_addr + IP_V4_OFFSET, label.text, sizeof label.text);
    else
        inet_ntop(AF_INET6, ip, label.text, sizeof label.text);
    return label;
}

ip_address ip_localhost(const ip_address *like)
{
    return ip_is_v4(like) ? v4_localhost : in6addr_loopback;
}

bool ip_network_parse(slice text, ip_network *network)
{
    const bool has_prefix = slice_has(text, "/");
    const slice address = slice_until(&text, '/');
    if (!ip_parse(address, &network->base))
        return false;
    const unsigned max_bits = slice_has(address, ":") ? V6_BITS : V4_BITS;
    uint64_t bits = max_bits;
    if (has_prefix && !slice_to_uint(text, 10, &bits))
        return false;
    network->prefix_bits = V6_BITS - max_bits + (unsigned)bits;
    return bits <= max_bits;
}

bool ip_network_contains(const ip_network *network, const ip_address *ip)
{
    const unsigned bytes = network->prefix_bits / 8;
    const unsigned bits = network->prefix_bits % 8;
    if (memcmp(network->base.s6_addr, ip->s6_addr, bytes) != 0)
        return false;
    return bits == 0 || (network->base.s6_addr[bytes] ^ ip->s6_addr[bytes]) >> (8 - bits) == 0;
}

socket_address ip_to_socket(const ip_address *ip, uint16_t port)
{
    if (ip_is_v4(ip))
        return (socket_address){.v4 = {AF_INET, htons(port), {ip->s6_addr32[3]}},
                                .len = sizeof(struct sockaddr_in)};
    return (socket_address){.v6 = {AF_INET6, htons(port), .sin6_addr = *ip},
                            .len = sizeof(struct sockaddr_in6)};
}

ip_address ip_from_socket(const struct sockaddr *address)
{
    ip_address ip = v4_wildcard;
    const uint8_t *bytes = (const uint8_t *)address;
    if (address->sa_family == AF_INET6)
        memcpy(&ip, bytes + offsetof(struct sockaddr_in6, sin6_addr), sizeof ip);
    else
        memcpy(ip.s6_addr + IP_V4_OFFSET, bytes + offsetof(struct sockaddr_in, sin_addr), 4);
    return ip;
}

bool ip_list_contains(const ip_list *list, const ip_address *ip)
{
    for (size_t i = 0; i < list->count; i++)
        if (ip_equal(&list->items[i], ip))
            return true;
    return false;
}

bool ip_list_add(ip_list *list, const ip_address *ip)
{
    if (ip_list_contains(list, ip))
        return true;
    ip_address *items = realloc(list->items, (list->count + 1) * sizeof *items);
    if (!items)
        return false;
    items[list->count++] = *ip;
    list->items = items;
    return true;
}

bool ip_list_add_all(ip_list *list, const struct addrinfo *found)
{
    for (; found; found = found->ai_next) {
        const ip_address ip = ip_from_socket(found->ai_addr);
        if (!ip_list_add(list, &ip))
            return false;
    }
    return true;
}

int ip_list_resolve(ip_list *list, const char *host)
{
    struct addrinfo *found;
    const int error =
        getaddrinfo(host, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error)
        return error;
    const bool added = ip_list_add_all(list, found);
    freeaddrinfo(found);
    return added ? 0 : EAI_MEMORY;
}

void ip_list_free(ip_list *list)
{
    free(list->items);
    *list = (ip_list){0};
}
