/* libcurl's multi interface, driven by our loop. */
#ifndef PLUGIN_NET_FETCHER_H
#define PLUGIN_NET_FETCHER_H

#include <curl/curl.h>
#include <uv.h>

#include "cabdigest/error.h"

typedef struct fetcher fetcher;

/* `owner` is the transfer's CURLOPT_PRIVATE. The transfer has yet to be removed. */
typedef void fetch_done(void *owner, CURLcode result);

fetcher *fetcher_new(uv_loop_t *loop, fetch_done *done, cd_error *err);
/* Remove all transfers first. Accepts NULL. */
void fetcher_free(fetcher *f);

/* A transfer with the options that all of ours need, such as no proxy. NULL when out of memory. */
CURL *fetcher_new_transfer(void);

/* Otherwise libcurl closes idle connections as the number of transfers falls. */
void fetcher_keep_connections(fetcher *f, unsigned count);

bool fetcher_add(fetcher *f, CURL *transfer);
/* Not from within one of libcurl's callbacks. */
void fetcher_remove(fetcher *f, CURL *transfer);

#endif
