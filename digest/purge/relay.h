/*
 * The purge relay carries each node's purges to its own proxy and its siblings'.
 * doc/internals/purges.md has the protocol.
 *
 * A node logs only the purges that it saw itself, so none can loop. Each sibling follows that log
 * from its own cursor, queues what arrives in its inbox, and acknowledges what its proxy has
 * applied. The relay has no clock and does no I/O. Messages may be lost, but not reordered.
 */
#ifndef CABDIGEST_PURGE_RELAY_H
#define CABDIGEST_PURGE_RELAY_H

#include "cabdigest/error.h"
#include "digest/lease/leases.h"
#include "digest/purge/message.h"

enum {
    CD_RELAY_WINDOW_BYTES = 128 << 10,  /* sent to one sibling and not yet applied there */
    CD_RELAY_MAX_LOCAL_BYTES = 4 << 20, /* with more in the inbox, this node adds none of its own */
    CD_RELAY_RETRY_MS = 1000,
    CD_RELAY_REFRESHES_PER_S = 100, /* any client may cause one, so no more than this are logged */
    CD_RELAY_REFRESH_BURST = 1000,
};

/* What the node provides. No callback may call a function of this header. */
typedef struct cd_relay_host {
    void *context;
    /* False if the message cannot be sent now. */
    bool (*send)(void *context, cd_node_id to, unsigned type, cd_span body);
    /* There was a purge, here or at a sibling. */
    void (*learn)(void *context, const cd_purge *purge);
    /* A sibling's log has lost purges that this node never got, the last of them by `moment`. */
    void (*missed)(void *context, cd_node_id from, cd_moment moment);
    /* What came of an ordered purge at a member, or with 0, here. It may be lost or repeated. */
    void (*result)(void *context, cd_node_id from, uint64_t sequence, cd_purge_result result);
} cd_relay_host;

typedef struct cd_relay_config {
    uint64_t seed;      /* random, and new at each start */
    uint64_t name_hash; /* of the node's name, so that a copied state directory gets its own log */
    uint64_t log_bytes;
    bool flushes;  /* after missed purges, the proxy is handed a purge of everything */
    bool is_alone; /* it will have no members, so it logs only what its own proxy must apply */
    uint32_t boot; /* the same for as long as moments can be compared; never 0 */
} cd_relay_config;

typedef struct cd_relay_counters {
    uint64_t logged;
    uint64_t received;
    uint64_t applied;
    uint64_t not_applied; /* the proxy could not, or failed to */
    uint64_t removed;     /* objects, as far as the proxy counts them */
    uint64_t refused;     /* purges that could not be logged or queued */
    uint64_t gaps;        /* times that this node found that it had missed purges */
    uint64_t overruns;    /* times that it told a sibling so */
    uint64_t bad_messages;
    uint64_t log_bytes; /* now */
    uint64_t pending;   /* now waiting for the proxy */
} cd_relay_counters;

typedef struct cd_relay cd_relay;

/* NULL when out of memory. */
cd_relay *cd_relay_new(const cd_relay_config *config, const cd_relay_host *host, cd_moment now);
/* Accepts NULL. */
void cd_relay_free(cd_relay *relay);

/* Replaces the siblings that relay purges too. False when out of memory. */
bool cd_relay_set_members(cd_relay *relay, const cd_node_id *members, size_t count);
void cd_relay_receive(cd_relay *relay, cd_node_id from, unsigned type, cd_span body, cd_moment now);
/* Sends what is due. Call it after the other calls, and a few times a second. */
void cd_relay_send(cd_relay *relay, cd_moment now);

/* This node's purges. Each is given its id here. */

/* Logs a purge that the proxy has carried out. The host learns of it even if this fails. */
bool cd_relay_report(cd_relay *relay, const cd_purge *purge, cd_error *err);
/*
 * Logs a purge that this node's proxy must apply too; cd_relay_last() is then its number. It is
 * refused if it would push out of the log a purge that a member has yet to apply.
 */
bool cd_relay_order(cd_relay *relay, const cd_purge *purge, cd_error *err);

/* The sequence number of the last purge in the log, or 0. They rise, with jumps. */
uint64_t cd_relay_last(const cd_relay *relay);
/* How far a member's proxy has got in the log, or with `member` 0, this node's own. */
uint64_t cd_relay_confirmed(const cd_relay *relay, cd_node_id member);

typedef enum cd_follower_kind {
    CD_NOT_FOLLOWING,
    CD_FOLLOWS_URLS, /* and bans. It is told that it missed the others, and sends no results */
    CD_FOLLOWS_ALL,
} cd_follower_kind;

cd_follower_kind cd_relay_follower(const cd_relay *relay, cd_node_id member);

/* The inbox: what this node's proxy has yet to apply. */

/* Queues a purge for this node's proxy alone. */
bool cd_relay_purge_here(cd_relay *relay, const cd_purge *purge);
/* Gives the first pending purge after `number`. Its text lasts until it is done. */
bool cd_relay_next(const cd_relay *relay, uint64_t number, cd_purge *purge);
/* The proxy has finished with the first pending purge. */
void cd_relay_done(cd_relay *relay, cd_purge_result result);
/* Whether the proxy has applied all that a member's log held when the member last offered it. */
bool cd_relay_has_caught_up(const cd_relay *relay, cd_node_id member);

cd_relay_counters cd_relay_count(const cd_relay *relay);

/* Saving the log and the cursors, as a series of entries. */

/* Takes each saved entry in order, before any other call. False if it makes no sense. */
bool cd_relay_restore(cd_relay *relay, const cd_relay_message *entry);
/*
 * Call it once, after restoring. `saver` then gets each change. If entries were lost, the members
 * are told that they have missed purges. Returns whether to replace the saved entries at once.
 */
bool cd_relay_start(cd_relay *relay, cd_saver saver, bool lost_entries);
/* Gives entries that replace all the earlier ones. */
void cd_relay_save_all(const cd_relay *relay, cd_saver saver);

#endif
