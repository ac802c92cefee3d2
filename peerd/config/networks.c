#include "peerd/config/networks.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdlib.h>

enum { V4_OFFSET = 12, V4_PREFIX_BITS = 8 * V4_OFFSET, ALL_BITS = 128 };

static const ip_address v4_base = {.s6_addr = {[10] = 0xff, [11] = 0xff}};

ip_address ip_of(const struct sockaddr *address)
{
    ip_address ip = v4_base;
    const uint8_t *bytes = (const uint8_t *)address;
    if (address->sa_family == AF_INET6)
        memcpy(&ip, bytes + offsetof(struct sockaddr_in6, sin6_addr), sizeof ip);
    else
        memcpy(ip.s6_addr + V4_OFFSET, bytes + offsetof(struct sockaddr_in, sin_addr), 4);
    return ip;
}

static bool in_network(const network *net, const ip_address *ip)
{
    const unsigned whole = net->prefix_bits / 8;
    const unsigned rest = net->prefix_bits % 8;
    return memcmp(net->base.s6_addr, ip->s6_addr, whole) == 0 &&
           (rest == 0 || (net->base.s6_addr[whole] ^ ip->s6_addr[whole]) >> (8 - rest) == 0);
}

bool ip_is_v4(const ip_address *ip)
{
    return in_network(&(network){v4_base, V4_PREFIX_BITS}, ip);
}

ip_label ip_text(const ip_address *ip)
{
    ip_label label;
    const bool v4 = ip_is_v4(ip);
    inet_ntop(v4 ? AF_INET : AF_INET6, ip->s6_addr + (v4 ? V4_OFFSET : 0), label.text,
              sizeof label.text);
    return label;
}

bool ip_equal(const ip_address *a, const ip_address *b)
{
    return memcmp(a->s6_addr, b->s6_addr, sizeof a->s6_addr) == 0;
}

bool ip_is_loopback(const ip_address *ip)
{
    return ip_is_v4(ip) ? ip->s6_addr[V4_OFFSET] == IN_LOOPBACKNET
                        : ip_equal(ip, &in6addr_loopback);
}

bool ip_is_wildcard(const ip_address *ip)
{
    return ip_equal(ip, &v4_base) || ip_equal(ip, &in6addr_any);
}

bool endpoint_resolve(const endpoint *where, socket_address *out, cd_error *err)
{
    char port[8];
    snprintf(port, sizeof port, "%u", where->port);
    struct addrinfo *found;
    const int status =
        getaddrinfo(where->host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (status != 0)
        return CD_FAIL(err, CD_IO, "cannot resolve %s: %s", where->host, gai_strerror(status));
    memcpy(&out->storage, found->ai_addr, found->ai_addrlen);
    out->len = found->ai_addrlen;
    freeaddrinfo(found);
    return true;
}

static bool parse_network(slice text, network *net, cd_error *err)
{
    char host[128];
    const bool has_prefix = slice_has(text, "/");
    const slice address = slice_until(&text, '/');
    snprintf(host, sizeof host, "%.*s", SLICE_ARG(address));
    net->base = v4_base;
    const bool v4 = inet_pton(AF_INET, host, net->base.s6_addr + V4_OFFSET) == 1;
    const unsigned most_bits = v4 ? ALL_BITS - V4_PREFIX_BITS : ALL_BITS;
    uint64_t bits = most_bits;
    if ((!v4 && inet_pton(AF_INET6, host, &net->base) != 1) ||
        (has_prefix && !slice_to_uint(text, 10, &bits)) || bits > most_bits)
        return CD_FAIL(
            err, CD_INVALID,
            "is not an address or a network; write one like 192.0.2.0/24 or 2001:db8::1");
    net->prefix_bits = ALL_BITS - most_bits + (unsigned)bits;
    return true;
}

static bool parse_networks(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    network_list *list = field;
    slice rest = slice_of(text);
    do {
        network *items = realloc(list->items, (list->count + 1) * sizeof *items);
        if (!items)
            return CD_FAIL_MEMORY(err);
        list->items = items;
        if (!parse_network(slice_trim(slice_until(&rest, ',')), &items[list->count], err))
            return false;
        list->count++;
    } while (rest.len > 0);
    return true;
}

static void release_networks(void *field)
{
    network_list *list = field;
    free(list->items);
    *list = (network_list){0};
}

const option_type option_networks = {parse_networks, release_networks};

bool networks_contain(const network_list *list, const ip_address *ip)
{
    for (size_t i = 0; i < list->count; i++)
        if (in_network(&list->items[i], ip))
            return true;
    return false;
}

bool networks_equal(const network_list *a, const network_list *b)
{
    bool equal = a->count == b->count;
    for (size_t i = 0; equal && i < a->count; i++)
        equal = a->items[i].prefix_bits == b->items[i].prefix_bits &&
                ip_equal(&a->items[i].base, &b->items[i].base);
    return equal;
}
