/* What this node's proxy is and can do, from its connections to the socket and from its plugin. */
#ifndef PEERD_MESH_OWN_PROXY_H
#define PEERD_MESH_OWN_PROXY_H

#include <sys/queue.h>

#include "peerd/mesh/profile.h"

/* One connection of the proxy, or its plugin. */
typedef struct proxy_part {
    peerd_proxy kind;  /* unknown if it has not greeted, as a released module does not */
    unsigned features; /* of peerd_feature */
    bool is_plugin;    /* it speaks for the connections that have not greeted */
    bool is_listed;
    LIST_ENTRY(proxy_part) link;
} proxy_part;

typedef LIST_HEAD(proxy_parts, proxy_part) proxy_parts;

/* Sets the profile's proxy and features. With no parts, as while the proxy is stopped, they stay.
 */
void own_proxy_describe(const proxy_parts *parts, node_profile *profile);

#endif
