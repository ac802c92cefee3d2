/* The thread that hears from peerd: who the siblings are, and what they have purged or banned. */
#ifndef VMOD_CONTROL_H
#define VMOD_CONTROL_H

#include "plugin/client/directory.h"
#include "plugin/varnish/vmod/module.h"

/* Starts the thread, or moves it to this socket. Only one thread may call these two. */
bool control_start(const char *socket_path);
void control_stop(void);

/* A family that it lacks is all zeros. */
typedef struct proxy_address {
    ip_address v4;
    ip_address v6;
    uint16_t port;
} proxy_address;

/* Keeps the first address of each family. */
void proxy_address_add(proxy_address *address, const ip_address *ip);

/* From any thread. While peerd is away, its last list of siblings holds. */
bool control_find_address(const char *sibling, proxy_address *address);
admission_grounds control_admit(const admission_request *request);
bool control_has_secret(void);

#endif
