/*
 * Gives the client a sibling's copy as it comes, when it is too large to wait for or is not to be
 * stored. nginx reads it as if the origin had sent it. If the sibling fails, the origin sends the
 * rest.
 */
#ifndef PLUGIN_NGINX_MODULE_RELAY_H
#define PLUGIN_NGINX_MODULE_RELAY_H

#include "plugin/nginx/module/exchange.h"

/* Ends the pause, and may end the request. The fetch and the copy must last as long as it. */
void relay_begin(upstream_control *control, sibling_fetch *fetch, const sibling_copy *copy,
                 bool keeps, void (*on_cut)(sibling_fetch *fetch));

#endif
