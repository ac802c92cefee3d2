/*
 * The purge relay carries each node's purges to its siblings' proxies. doc/purges.md has the
 * protocol.
 *
 * A node logs only the purges that it saw itself, so none can loop. Each sibling follows that log
 * from its own cursor, queues what arrives in its inbox, and acknowledges what its proxy has
 * applied. The relay has no clock and does no I/O. Messages may be lost, but not reordered.
 */
#ifndef CABDIGEST_PURGE_RELAY_H
#define CABDIGEST_PURGE_RELAY_H

#include "cabdigest/buf.h"
#include "cabdigest/error.h"
#include "digest/lease/leases.h"
#include "digest/purge/purge.h"

enum {
    CD_RELAY_MESSAGE_TYPES = 5,
    CD_RELAY_WINDOW_BYTES = 128 << 10,  /* sent to one sibling and not yet applied there */
    CD_RELAY_MAX_LOCAL_BYTES = 4 << 20, /* with more in the inbox, this node adds none of its own */
    CD_RELAY_RETRY_MS = 1000,
    CD_RELAY_CHECKPOINT_MS = 10000, /* a restart repeats the purges of at least this long before */
};

/* What the node provides. No callback may call a function of this header. */
typedef struct cd_relay_host {
    void *context;
    /* False if the message cannot be sent now. */
    bool (*send)(void *context, cd_node_id to, unsigned type, cd_span body);
    /*
     * A URL was purged, here or at a sibling, no later than `time_ms`. Every node gets the same
     * `tag` for one purge, and it is never 0.
     */
    void (*hold)(void *context, slice url, uint64_t time_ms, uint32_t tag);
    /* A sibling's log has dropped purges that this node never got, the last by `time_ms`. */
    void (*missed)(void *context, cd_node_id from, uint64_t time_ms);
} cd_relay_host;

typedef struct cd_relay_config {
    uint64_t seed;      /* random, and new at each start */
    uint64_t name_hash; /* of the node's name, so that a copied state directory gets its own log */
    uint64_t log_bytes;
    bool flushes; /* after missed purges, the proxy is handed a flush */
} cd_relay_config;

typedef struct cd_relay_counters {
    uint64_t logged;
    uint64_t received;
    uint64_t applied;
    uint64_t refused;  /* purges that could not be logged or queued */
    uint64_t gaps;     /* times that this node found that it had missed purges */
    uint64_t overruns; /* times that it told a sibling so */
    uint64_t bad_messages;
    uint64_t log_bytes; /* now */
    uint64_t pending;   /* now waiting for the proxy */
} cd_relay_counters;

typedef struct cd_relay cd_relay;

/* NULL when out of memory. */
cd_relay *cd_relay_new(const cd_relay_config *config, const cd_relay_host *host, uint64_t now_ms);
/* Accepts NULL. */
void cd_relay_free(cd_relay *relay);

/* Replaces the siblings that relay purges too. False when out of memory. */
bool cd_relay_set_members(cd_relay *relay, const cd_node_id *members, size_t count,
                          uint64_t now_ms);
void cd_relay_receive(cd_relay *relay, cd_node_id from, unsigned type, cd_span body,
                      uint64_t now_ms);
/* Sends what is due. Call it after the other calls, and a few times a second. */
void cd_relay_send(cd_relay *relay, uint64_t now_ms);

/* This node's purges. */

/* Logs a purge that the proxy carried out at `time_ms`. */
bool cd_relay_report(cd_relay *relay, cd_purge_kind kind, slice text, uint64_t time_ms,
                     cd_error *err);
/*
 * Logs an operator's purge, which this node's proxy must apply too. It is refused if it would push
 * out of the log a purge that a member has yet to apply.
 */
bool cd_relay_purge_all(cd_relay *relay, slice url, uint64_t now_ms, cd_error *err);

/* The sequence number of the last purge in the log, or 0. They rise, with jumps. */
uint64_t cd_relay_last(const cd_relay *relay);
/* How far a member's proxy has applied the log, or with `member` 0, this node's own. */
uint64_t cd_relay_confirmed(const cd_relay *relay, cd_node_id member);

/* The inbox: what this node's proxy has yet to apply. */

/* Queues a purge for this node's proxy alone. */
bool cd_relay_purge_here(cd_relay *relay, slice url);
/* Gives the first pending purge after `number`. Its text lasts until it is applied. */
bool cd_relay_next(const cd_relay *relay, uint64_t number, cd_purge *purge);
/* The proxy has applied all the purges up to `number`. */
void cd_relay_applied(cd_relay *relay, uint64_t number);

cd_relay_counters cd_relay_count(const cd_relay *relay);

/* Saving the log and the cursors, as a series of entries. */

typedef void cd_relay_saver(void *context, cd_span entry);

/* Takes each saved entry in order, before any other call. False if it is malformed. */
bool cd_relay_restore(cd_relay *relay, cd_span entry);
/* Call it once, after restoring. From then on `save`, unless it is NULL, gets each change. */
void cd_relay_start(cd_relay *relay, cd_relay_saver *save, void *context);
/* Gives entries that replace all the earlier ones. */
void cd_relay_save_all(cd_relay *relay, cd_relay_saver *save, void *context);

#endif
