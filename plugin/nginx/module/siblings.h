/* The siblings' addresses, as peerd last gave them to this worker. */
#ifndef PLUGIN_NGINX_MODULE_SIBLINGS_H
#define PLUGIN_NGINX_MODULE_SIBLINGS_H

#include "plugin/client/directory.h"
#include "plugin/client/replies.h"
#include "plugin/nginx/module/settings.h"
#include "plugin/nginx/module/transfer/pool.h"

/* Takes the value of a reply to `siblings`. */
void siblings_update(slice reply);
void siblings_free(void);

/* On what grounds a request at the siblings' port may have the object with this key. */
admission_grounds siblings_admit(const ngx_http_request_t *r, const cd_key *key);

/* False if the sibling's host is a name that has no address yet. */
bool siblings_route(const main_settings *settings, const peerd_offer *offer, sibling_route *route);

#endif
