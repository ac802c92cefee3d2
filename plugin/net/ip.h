/* IP addresses, networks and socket addresses. Needs only libc, so a proxy's module can link it. */
#ifndef PLUGIN_NET_IP_H
#define PLUGIN_NET_IP_H

#include <netdb.h>
#include <netinet/in.h>

#include "digest/core/slice.h"

/* IPv4 is held as IPv4-mapped IPv6, so a dual-stack listener needs no second case. */
typedef struct in6_addr ip_address;

enum { IP_V4_OFFSET = 12 };

typedef struct ip_label {
    char text[INET6_ADDRSTRLEN];
} ip_label;

/* Takes a numeric address only, without brackets. */
bool ip_parse(slice text, ip_address *ip);
ip_label ip_format(const ip_address *ip);
/* 127.0.0.1 or ::1, whichever is in the family of `like`. */
ip_address ip_localhost(const ip_address *like);

static inline bool ip_equal(const ip_address *a, const ip_address *b)
{
    return memcmp(a->s6_addr, b->s6_addr, sizeof a->s6_addr) == 0;
}

static inline bool ip_is_v4(const ip_address *ip)
{
    return IN6_IS_ADDR_V4MAPPED(ip);
}

static inline bool ip_is_loopback(const ip_address *ip)
{
    return ip_is_v4(ip) ? ip->s6_addr[IP_V4_OFFSET] == IN_LOOPBACKNET : IN6_IS_ADDR_LOOPBACK(ip);
}

static inline bool ip_is_wildcard(const ip_address *ip)
{
    return ip_is_v4(ip) ? ip->s6_addr32[3] == INADDR_ANY : IN6_IS_ADDR_UNSPECIFIED(ip);
}

typedef struct ip_network {
    ip_address base;
    unsigned prefix_bits; /* of the IPv6 form: an IPv4 /24 has 120 */
} ip_network;

/* Takes ADDRESS or ADDRESS/BITS. */
bool ip_network_parse(slice text, ip_network *network);
bool ip_network_contains(const ip_network *network, const ip_address *ip);

typedef struct socket_address {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    };
    socklen_t len;
} socket_address;

socket_address ip_to_socket(const ip_address *ip, uint16_t port);
/* `address` is AF_INET or AF_INET6. */
ip_address ip_from_socket(const struct sockaddr *address);

/* Distinct addresses, in the order added. All zeros is an empty list. */
typedef struct ip_list {
    ip_address *items;
    size_t count;
} ip_list;

bool ip_list_contains(const ip_list *list, const ip_address *ip);
/* Both skip what the list already has, and return false when out of memory. */
bool ip_list_add(ip_list *list, const ip_address *ip);
bool ip_list_add_all(ip_list *list, const struct addrinfo *found);
/* Adds the addresses of `host`, blocking if it is a name. Returns 0, or a code for gai_strerror. */
int ip_list_resolve(ip_list *list, const char *host);
void ip_list_free(ip_list *list);

#endif
