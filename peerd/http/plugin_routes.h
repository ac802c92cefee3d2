/* Serves a plugin's route, which knows nothing of libmicrohttpd. */
#ifndef PEERD_HTTP_PLUGIN_ROUTES_H
#define PEERD_HTTP_PLUGIN_ROUTES_H

#include <sys/queue.h>

#include "peerd/http/route_lookups.h"

/* Replies that are in their pause. All zeros is an empty list. */
typedef LIST_HEAD(paused_replies, paused_reply) paused_replies;

enum MHD_Result plugin_route_serve(const http_request *request, const plugin_route *route,
                                   void *plugin_state, paused_replies *paused,
                                   route_lookups *lookups);

/* Resumes those whose pause ends by `now_ms`, and says whether there were any. */
bool plugin_routes_resume(paused_replies *paused, uint64_t now_ms);

#endif
