/*
 * What the relay's files share. Each calls only those listed before it: inbox.c, log.c, saved.c,
 * relay.c.
 */
#ifndef CABDIGEST_PURGE_STATE_H
#define CABDIGEST_PURGE_STATE_H

#include "digest/purge/queue.h"
#include "digest/purge/relay.h"

enum { CD_RELAY_MAX_CURSORS = 1024 };

/* A member, as a follower of this node's log. */
typedef struct cd_follower {
    cd_node_id id;
    cd_follower_kind kind;
    uint64_t sent;
    uint64_t passed; /* sent, or left out as being of no use to it */
    uint64_t acknowledged;
    uint64_t not_applied; /* the last purge that its proxy is known not to have applied */
    cd_moment retry;      /* when to ask where it is, unless it acknowledges more first */
} cd_follower;

/* This node's place in a sibling's log. */
typedef struct cd_log_cursor {
    uint64_t log_id;
    cd_node_id member; /* who offered the log last; 0 if nobody has in this run */
    cd_moment offered;
    uint64_t offered_last; /* the log's end at that time */
    uint64_t received;
    uint64_t applied;
    uint64_t pending_bytes; /* of its records in the inbox */
    bool moved;             /* `applied` has yet to be acknowledged and saved */
} cd_log_cursor;

struct cd_relay {
    cd_relay_config config;
    cd_relay_host host;
    cd_relay_counters counters;
    cd_moment started;
    bool restored;
    cd_buf scratch;
    cd_saver saver;

    /* inbox.c */
    cd_purge_queue inbox;
    cd_log_cursor cursors[CD_RELAY_MAX_CURSORS];
    size_t cursor_count;
    bool any_cursor_moved;
    uint64_t own_queued; /* the last record of this node's log that was put in the inbox */
    uint64_t own_applied;
    uint64_t own_not_applied;

    /* log.c */
    uint64_t log_seed;
    uint64_t log_id; /* never 0 */
    cd_purge_queue log;
    uint64_t last_sequence; /* the last number used, or skipped at a start */
    uint64_t dropped;       /* the last record that has left the log, or 0 */
    cd_moment dropped_moment;
    cd_moment refreshes_paid; /* when the refreshes so far will be within their rate */
    cd_follower *followers;
    size_t follower_count;

    /* saved.c */
    uint32_t saved_boot;    /* of the restored moments */
    cd_moment saved_moment; /* the latest that has been saved */
    uint64_t own_saved;
    bool has_rebased;
};

/* inbox.c: following the siblings' logs. */

bool cd_relay_transmit(cd_relay *r, cd_node_id to, const cd_relay_message *message);
/* Finds or adds the cursor. It may replace the one that has been unused for longest. */
cd_log_cursor *cd_inbox_cursor(cd_relay *r, uint64_t log_id);
bool cd_inbox_has_room(const cd_relay *r);
/* Queues a record of this node's own log. */
bool cd_inbox_put_own(cd_relay *r, const cd_purge_record *record);
/* Takes an OFFER, PURGE or GAP. */
void cd_inbox_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, cd_moment now);
void cd_inbox_acknowledge(cd_relay *r);

/* log.c: this node's log, and its followers. */

void cd_log_set_seed(cd_relay *r, uint64_t seed);
/* Appends a SAVED_PURGE, and drops the oldest to fit. NULL when out of memory. */
const cd_purge_record *cd_log_append(cd_relay *r, const cd_relay_message *entry);
/* Takes a FOLLOW, ACK or RESULT. */
void cd_log_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, cd_moment now);
void cd_log_send(cd_relay *r, cd_moment now);

/* saved.c */

void cd_saved_tick(cd_relay *r, cd_moment now);

#endif
