/* The routes that serve our digest. A response holds only a cursor in the shared journal. */
#ifndef PEERD_HTTP_READERS_H
#define PEERD_HTTP_READERS_H

#include "peerd/http/http.h"

/* NULL when out of memory. Release it with free() after the HTTP server has stopped. */
readers *readers_new(node *n, http_counters *counters);

http_handler readers_serve_digest, readers_serve_patch, readers_serve_stream;

/* Counts a full digest against full-digests. Past that, it answers the request, as access_admit().
 */
bool readers_admit_full(const http_request *request, enum MHD_Result *result);

/* Resumes the streams that were up to date, and says whether there were any. */
bool readers_wake(readers *all);
/* Each response ends when it next wants data. */
void readers_end_all(readers *all);

#endif
