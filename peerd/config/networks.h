/* IP addresses, and lists of networks for the allow-list. */
#ifndef PEERD_NETWORKS_H
#define PEERD_NETWORKS_H

#include <netinet/in.h>

#include "digest/util/address.h"

/* IPv4 is held as IPv4-mapped IPv6, so a dual-stack listener needs no second case. */
typedef struct in6_addr ip_address;

typedef struct ip_label {
    char text[INET6_ADDRSTRLEN];
} ip_label;

ip_address ip_of(const struct sockaddr *address);
ip_label ip_text(const ip_address *ip);
bool ip_equal(const ip_address *a, const ip_address *b);
bool ip_is_v4(const ip_address *ip);
bool ip_is_loopback(const ip_address *ip);
bool ip_is_wildcard(const ip_address *ip);

typedef struct socket_address {
    union {
        struct sockaddr any;
        struct sockaddr_storage storage;
    };
    socklen_t len;
} socket_address;

/* The first address of an endpoint. A name is looked up, which may block. */
bool endpoint_resolve(const endpoint *where, socket_address *out, cd_error *err);

typedef struct network {
    ip_address base;
    unsigned prefix_bits;
} network;

typedef struct network_list {
    network *items;
    size_t count;
} network_list;

extern const option_type option_networks; /* network_list; may repeat, and takes commas */

bool networks_contain(const network_list *list, const ip_address *ip);
bool networks_equal(const network_list *a, const network_list *b);

#endif
