/* The addresses in the settings: those to listen on, and the allow-list. */
#ifndef PEERD_NETWORKS_H
#define PEERD_NETWORKS_H

#include "digest/util/address.h"
#include "plugin/net/ip.h"

/* The first address of an endpoint's host. A name is looked up, which may block. */
bool endpoint_resolve(const endpoint *where, ip_address *ip, cd_error *err);

typedef struct network_list {
    ip_network *items;
    size_t count;
} network_list;

extern const option_type option_networks; /* network_list; may repeat, and takes commas */

bool networks_contain(const network_list *list, const ip_address *ip);
bool networks_equal(const network_list *a, const network_list *b);

#endif
