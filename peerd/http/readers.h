/* The routes that serve our digest. Every response is a cursor in the journal, and no more. */
#ifndef PEERD_HTTP_READERS_H
#define PEERD_HTTP_READERS_H

#include "peerd/http/http.h"

/* NULL when out of memory. Free it after the HTTP server has stopped. */
readers *readers_new(node *n);
void readers_free(readers *all);

http_handler readers_serve_digest, readers_serve_patch, readers_serve_stream;

/* Resumes the streams that were up to date, and says whether there were any. */
bool readers_wake(readers *all);
/* Each response ends when it next wants data. */
void readers_end_all(readers *all);

#endif
