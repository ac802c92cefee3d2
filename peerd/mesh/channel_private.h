/* The channel, as the mesh drives it and as its two source files share it. */
#ifndef PEERD_MESH_CHANNEL_PRIVATE_H
#define PEERD_MESH_CHANNEL_PRIVATE_H

#include "peerd/mesh/channel_format.h"
#include "peerd/mesh/channel_outlet.h"
#include "peerd/mesh/sibling.h"

/* The receiving side: one inlet for each sibling that has a peerd. */
typedef struct channel_inlet {
    channel *channel;
    sibling *sibling;
    transfer transfer;
    uint64_t epoch; /* of the sibling's digest at the last tick */
    bool invited;   /* at the last tick, that node had an outlet here */
    channel_parser parser;
    channel_hello hello; /* its id is 0 unless the stream is open */
    log_limit failure_log;

    channel_member member;  /* valid while `outlet` is set */
    channel_outlet *outlet; /* set while it is a member */
} channel_inlet;

struct channel {
    const mesh_context *mesh;
    uint64_t features;
    channel_listener *listeners;
    channel_inlet *inlets[MAX_SIBLINGS];
    size_t inlet_count;
    LIST_HEAD(, channel_outlet) outlets;
    bool has_news; /* some outlet has */
    const channel_member *members[MAX_SIBLINGS];
    size_t member_count;
    uint64_t sessions;
    uint64_t announced_ms; /* when every outlet last got a hello */
    channel_counters counters;
};

/* channel.c. A channel of all zeros but `mesh` is an empty one. */
void channel_tick(channel *c);
/* Call it before a sibling is freed. */
void channel_set_siblings(channel *c, sibling *const *siblings, size_t count);
void channel_reconnect(channel *c);
/* Works out who is a member, and tells the listeners if that has changed. */
void channel_update_members(channel *c);
/* Tells the listeners that something about a member has changed. */
void channel_notify(const channel *c);
/* Sends every reader this node's hello again. */
void channel_announce(channel *c);
channel_outlet *channel_outlet_of(const channel *c, uint64_t reader_id);

/* channel_inlet.c. NULL when out of memory. */
channel_inlet *inlet_new(channel *c, sibling *s);
void inlet_free(channel_inlet *in);
void inlet_tick(channel_inlet *in);

#endif
