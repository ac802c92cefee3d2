/* One HTTP/1.0 exchange with the proxy on this host, read line by line on the loop. */
#ifndef PLUGIN_SQUID_FETCH_H
#define PLUGIN_SQUID_FETCH_H

#include <uv.h>

#include "digest/util/slice.h"

typedef struct fetch fetch;

typedef struct fetch_plan {
    const struct sockaddr_storage *from;
    const struct sockaddr_storage *to;
    const char *request;
    uint64_t silence_ms; /* gives up after this long without a byte */
    /* For each line of a 200's body. Without it, the exchange ends at the status line. */
    void (*on_line)(void *context, slice line);
    /* Called once, and the exchange is then gone. `status` is 0 if none came; `error` is libuv's.
     */
    void (*on_end)(void *context, unsigned status, int error);
    void *context;
} fetch_plan;

/* Never calls back before it returns. NULL when out of memory. */
fetch *fetch_start(uv_loop_t *loop, const fetch_plan *plan);
/* Ends it without calling back. Accepts NULL. */
void fetch_cancel(fetch *f);

#endif
