/* Whether a response is known to be for anyone, so that a proxy of another kind may have it. */
#ifndef PLUGIN_NGINX_MODULE_AUDIENCE_H
#define PLUGIN_NGINX_MODULE_AUDIENCE_H

#include "plugin/nginx/module/entry.h"

/* Whether the location being merged is internal, or has deny, auth_basic or auth_request. */
bool audience_is_guarded(const ngx_conf_t *cf);
/* Of the origin's response to this request. */
entry_audience audience_of(const ngx_http_request_t *r);

#endif
