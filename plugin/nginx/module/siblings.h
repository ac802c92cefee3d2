/* The siblings' addresses, as peerd last gave them to this worker. */
#ifndef PLUGIN_NGINX_MODULE_SIBLINGS_H
#define PLUGIN_NGINX_MODULE_SIBLINGS_H

#include "plugin/client/replies.h"
#include "plugin/nginx/module/settings.h"

/* Takes the value of a reply to `siblings`. */
void siblings_update(slice reply);
void siblings_free(void);

/* Whether a request from this address may be served. */
bool siblings_allow(const main_settings *settings, const ip_address *ip);

typedef struct sibling_route {
    socket_address to;
    socket_address from; /* its length is 0 to let the kernel choose */
} sibling_route;

/* False if the sibling's host is a name that has no address yet. */
bool siblings_route(const main_settings *settings, const peerd_sibling *sibling,
                    sibling_route *route);

#endif
