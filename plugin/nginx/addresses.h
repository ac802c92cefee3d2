/*
 * The numeric addresses of the siblings' proxies. nginx would resolve a name only at its start,
 * and refuse to start if it could not, so names are resolved here, off the loop.
 */
#ifndef PLUGIN_NGINX_ADDRESSES_H
#define PLUGIN_NGINX_ADDRESSES_H

#include "plugin/common/plugin.h"

typedef struct nginx_addresses nginx_addresses;

/* NULL when out of memory. */
nginx_addresses *nginx_addresses_new(const plugin_host *host);
void nginx_addresses_free(nginx_addresses *a);
/* Keeps the names resolved. */
void nginx_addresses_poll(nginx_addresses *a);

/* Of a name's addresses, gives one in the family of `like` if it can. False if it has none yet. */
bool nginx_addresses_find(const nginx_addresses *a, const endpoint *proxy, const char *like,
                          endpoint *numeric);

/* Whether the address is a sibling's, or this host's own 127.0.0.1 or ::1. */
bool nginx_addresses_admit(const nginx_addresses *a, const char *address);

/* Whether a connection to `remote` can be made from `local`, which may be a name or a wildcard. */
bool nginx_address_reaches(const char *local, const char *remote);

#endif
