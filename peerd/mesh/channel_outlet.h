/* The channel's sending side: one outlet for each node that has asked for /v1/channel. */
#ifndef PEERD_MESH_CHANNEL_OUTLET_H
#define PEERD_MESH_CHANNEL_OUTLET_H

#include <sys/queue.h>

#include "peerd/mesh/channel.h"

/* The HTTP server owns it, and sets the first three fields. */
typedef struct channel_outlet {
    uint64_t reader_id;
    /* Consumes as much of `queue` as the connection takes, now or later. False if that is broken.
     */
    bool (*write)(struct channel_outlet *self);
    /* Ends the response. The outlet has been detached. */
    void (*close)(struct channel_outlet *self);

    cd_buf queue;
    bool has_news; /* `queue` has grown since the last `write` */
    uint64_t written_ms;
    LIST_ENTRY(channel_outlet) link;
    bool wants_profile; /* in each hello */
} channel_outlet;

/* Queues the hello. It replaces an earlier outlet of the same reader. */
void channel_attach(channel *c, channel_outlet *outlet);
/* Frees the queue, and calls `close`. */
void channel_detach(channel *c, channel_outlet *outlet);

#endif
