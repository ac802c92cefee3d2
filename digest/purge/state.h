/*
 * What the relay's files share. Each calls only those listed before it: output.c, inbox.c, log.c,
 * saved.c, relay.c.
 */
#ifndef CABDIGEST_PURGE_STATE_H
#define CABDIGEST_PURGE_STATE_H

#include "digest/purge/message.h"
#include "digest/purge/queue.h"

enum { CD_RELAY_MAX_CURSORS = 1024 };

/* A member, as a follower of this node's log. */
typedef struct cd_follower {
    cd_node_id id;
    bool following; /* it has said where it is */
    uint64_t sent;
    uint64_t acknowledged;
    uint64_t retry_ms; /* when to ask where it is, unless it acknowledges more first */
} cd_follower;

/*
 * How far the proxy had applied a log at the last two checkpoints. The older one is saved, so a
 * restart repeats the latest purges. That catches a fetch that was under way during one of them.
 */
typedef struct cd_checkpoint {
    uint64_t saved;
    uint64_t next;
} cd_checkpoint;

/* This node's place in a sibling's log. */
typedef struct cd_log_cursor {
    uint64_t log_id;
    cd_node_id member; /* who offered the log last; 0 if nobody has in this run */
    uint64_t offered_ms;
    uint64_t received;
    uint64_t applied;
    uint64_t pending_bytes; /* of its records in the inbox */
    bool moved;             /* `applied` has yet to be acknowledged */
    cd_checkpoint checkpoint;
} cd_log_cursor;

struct cd_relay {
    cd_relay_config config;
    cd_relay_host host;
    cd_relay_counters counters;
    uint64_t started_ms;
    bool restored;

    /* output.c */
    cd_buf scratch;
    cd_relay_saver *save;
    void *save_context;

    /* inbox.c */
    cd_purge_queue inbox;
    cd_log_cursor cursors[CD_RELAY_MAX_CURSORS];
    size_t cursor_count;
    bool any_cursor_moved;
    uint64_t own_queued; /* the last record of this node's log that was put in the inbox */
    uint64_t own_applied;

    /* log.c */
    uint64_t log_seed;
    uint64_t log_id; /* never 0 */
    cd_purge_queue log;
    uint64_t last_sequence; /* the last number used, or skipped at a start */
    uint64_t dropped;       /* the last record that has left the log, or 0 */
    uint64_t dropped_ms;    /* its time */
    cd_follower *followers;
    size_t follower_count;

    /* saved.c */
    cd_checkpoint own_checkpoint;
    uint64_t checkpoint_ms; /* when the next is due */
};

/* output.c */

bool cd_relay_transmit(cd_relay *r, cd_node_id to, const cd_relay_message *message);
/* Does nothing if `save` is NULL. */
void cd_relay_write(cd_relay *r, const cd_relay_message *entry, cd_relay_saver *save,
                    void *context);
/* Tells the host of a purge, if it is of a URL. */
void cd_relay_hold(const cd_relay *r, const cd_purge_record *record);

static inline slice cd_record_text(const cd_purge_record *record)
{
    return (slice){record->text, record->len};
}

/* inbox.c: following the siblings' logs. */

/* Finds or adds the cursor. It may replace the one that has been unused for longest. */
cd_log_cursor *cd_inbox_cursor(cd_relay *r, uint64_t log_id);
bool cd_inbox_has_room(const cd_relay *r);
/* Queues a record of this node's own log. */
bool cd_inbox_put_own(cd_relay *r, const cd_purge_record *record);
/* Takes an OFFER, PURGE or GAP. */
void cd_inbox_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message,
                      uint64_t now_ms);
void cd_inbox_acknowledge(cd_relay *r);

/* log.c: this node's log, and its followers. */

void cd_log_set_seed(cd_relay *r, uint64_t seed);
/* Appends a record, and drops the oldest to fit. NULL when out of memory. */
const cd_purge_record *cd_log_append(cd_relay *r, const cd_relay_message *purge, uint64_t time_ms);
/* Takes a FOLLOW or ACK. */
void cd_log_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, uint64_t now_ms);
void cd_log_send(cd_relay *r, uint64_t now_ms);

/* saved.c */

void cd_saved_tick(cd_relay *r, uint64_t now_ms);

#endif
