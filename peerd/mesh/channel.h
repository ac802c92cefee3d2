/*
 * Addressed messages between this peerd and its siblings' (doc/internals/protocol.md).
 *
 * A sibling is a member while both directions are up and it has been heard lately. Messages to a
 * member arrive in order. One is lost only if the membership is interrupted, which both sides see.
 */
#ifndef PEERD_MESH_CHANNEL_H
#define PEERD_MESH_CHANNEL_H

#include "cabdigest/buf.h"
#include "peerd/mesh/profile.h"

typedef struct channel channel;

enum { CHANNEL_MAX_BODY_BYTES = 1 << 17, CHANNEL_MAX_QUEUE_BYTES = 1 << 20 };

/* The type bytes that each part owns. Those before are the channel's own. */
enum {
    CHANNEL_FIRST_LEASE_TYPE = 16,
    CHANNEL_LAST_LEASE_TYPE = 47,
    CHANNEL_FIRST_PURGE_TYPE = 48,
    CHANNEL_LAST_PURGE_TYPE = 63,
    CHANNEL_FIRST_WHY_TYPE = 64,
    CHANNEL_FIRST_DRAIN_TYPE = 128,
    CHANNEL_LAST_DRAIN_TYPE = 135,
};

/* Why a node wants the channel. Its members are told. */
typedef enum channel_feature {
    CHANNEL_LEASES = 1 << 0,
    CHANNEL_PURGE_SIBLINGS = 1 << 1,
    CHANNEL_PURGE_HELD = 1 << 2,
    CHANNEL_PROFILES = 1 << 6, /* it needs to know its siblings' profiles */
} channel_feature;

/* Valid until the next `members_changed`. To remember a member, keep its id. */
typedef struct channel_member {
    uint64_t id;       /* random, never 0, and new each time its peerd starts */
    uint64_t features; /* of channel_feature */
    uint64_t session;  /* differs after an interruption, in which messages may have been lost */
    const sibling_spec *sibling; /* as configured here */
    const node_profile *profile; /* as it describes itself */
} channel_member;

/* Both functions are optional, and may send. They are never called from within channel_send(). */
typedef struct channel_listener {
    uint8_t first_type;
    uint8_t last_type;
    /* `body` is borrowed, and as untrusted as any input. */
    void (*receive)(void *context, const channel_member *from, uint8_t type, cd_span body);
    /* One has joined or left, or changed in any way. It precedes a new member's first message. */
    void (*members_changed)(void *context);
    void *context;
    struct channel_listener *next;
} channel_listener;

/* The caller owns the listener, and removes it before freeing it. */
void channel_listen(channel *c, channel_listener *listener);
void channel_unlisten(channel *c, const channel_listener *listener);

/*
 * While any feature is wanted, the channel is opened to every sibling. Otherwise it is opened only
 * to those that have opened theirs. Repeating a call costs nothing.
 */
void channel_want(channel *c, channel_feature feature, bool wanted);

/* This node's id, as its members see it. It is set before the feeds start. */
uint64_t channel_own_id(const channel *c);

/* All three give NULL if there is none. This node is not among its own members. */
const channel_member *channel_member_at(const channel *c, size_t i);
const channel_member *channel_member_with_id(const channel *c, uint64_t id);
/* `spec` is a result of mesh_lookup(), or has the name of one. */
const channel_member *channel_member_for(const channel *c, const sibling_spec *spec);

/*
 * Queues a message, which is written before the loop next sleeps. It adds 2 bytes to a body of
 * under 128. False if `to` is no member, its queue is full, or the body is too long.
 */
bool channel_send(channel *c, uint64_t to, uint8_t type, const void *body, size_t len);

/* Writes what has been queued, so that the messages of one turn of the loop share a packet. */
void channel_flush(channel *c);

typedef struct channel_counters {
    uint64_t sent_messages; /* without hellos and heartbeats */
    uint64_t sent_bytes;    /* with them */
    uint64_t received_messages;
    uint64_t received_bytes;
    uint64_t dropped_messages; /* for a full queue */
} channel_counters;

const channel_counters *channel_count(const channel *c);
size_t channel_member_count(const channel *c);

#endif
