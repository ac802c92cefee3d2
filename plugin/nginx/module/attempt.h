/* Tries the siblings of one answer in turn, and puts the first good copy to use. */
#ifndef PLUGIN_NGINX_MODULE_ATTEMPT_H
#define PLUGIN_NGINX_MODULE_ATTEMPT_H

#include "plugin/nginx/module/search.h"

/*
 * `stale` is as in sibling_exchange. False when out of memory. Otherwise this ends the pause, or
 * calls `failed`; either may happen before it returns.
 */
bool attempt_begin(cache_miss *m, const acquire_reply *reply, const char *stale,
                   void (*failed)(cache_miss *m));

/* For a fetch of no request's. `elapsed_ms` of `collapse_ms`, which may be 0, have gone. */
fetch_limits attempt_limits(const main_settings *settings, ngx_msec_t collapse_ms,
                            ngx_msec_t elapsed_ms);

#endif
