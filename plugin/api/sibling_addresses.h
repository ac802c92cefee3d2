/* The IP addresses of the siblings' proxies, following both the configuration and DNS. */
#ifndef PLUGIN_API_SIBLING_ADDRESSES_H
#define PLUGIN_API_SIBLING_ADDRESSES_H

#include "digest/util/log.h"
#include "plugin/api/plugin.h"
#include "plugin/net/resolver.h"

/* Zero it, and set `host`. A sibling given by name has no address until a lookup has succeeded. */
typedef struct sibling_addresses {
    const plugin_host *host;
    resolver *resolvers[MAX_SIBLINGS]; /* in the siblings' order; NULL when out of memory */
    size_t count;
    log_limit failure_log;
} sibling_addresses;

void sibling_addresses_poll(sibling_addresses *a);
void sibling_addresses_free(sibling_addresses *a);

/* The addresses of the proxy at `name`, valid until the next call or turn of the loop. */
ip_list sibling_addresses_of(sibling_addresses *a, const char *name);
/* Whether a request from `source` can be from a sibling's proxy. */
bool sibling_addresses_contain(sibling_addresses *a, const ip_address *source);
/* The same, for the proxy at `name` alone. */
bool sibling_addresses_match(sibling_addresses *a, const char *name, const ip_address *source);

#endif
