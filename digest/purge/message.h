/* The relay's messages and saved entries, and their encoding (doc/purges.md). */
#ifndef CABDIGEST_PURGE_MESSAGE_H
#define CABDIGEST_PURGE_MESSAGE_H

#include "digest/purge/relay.h"

/* The values are those of the wire and of the state file. */
typedef enum cd_relay_type {
    CD_RELAY_OFFER,  /* to a follower: this is my log; say where you are in it */
    CD_RELAY_FOLLOW, /* to a log: go on after `previous`; my proxy has applied up to `sequence` */
    CD_RELAY_PURGE,  /* to a follower: the record after `previous` */
    CD_RELAY_GAP,    /* to a follower: the records after `previous`, up to `sequence`, are lost */
    CD_RELAY_ACK,    /* to a log: my proxy has applied up to `sequence` */

    CD_RELAY_SAVED_LOG = 16, /* its seed, the last record dropped, and the last number used */
    CD_RELAY_SAVED_PURGE,
    CD_RELAY_SAVED_CURSOR, /* how far the proxy has applied a log, which may be this node's */
    CD_RELAY_TYPE_LIMIT,
} cd_relay_type;

_Static_assert(CD_RELAY_ACK + 1 == CD_RELAY_MESSAGE_TYPES, "every message is counted");

/* Each type uses only some of the fields. */
typedef struct cd_relay_message {
    cd_relay_type type;
    uint64_t log_id;
    uint64_t previous;
    uint64_t sequence;
    uint64_t age_ms;
    cd_purge_kind kind;
    slice text;
} cd_relay_message;

void cd_relay_encode(const cd_relay_message *message, cd_buf *body);
/* False for an unknown type, a short body or a text that cd_purge_check() refuses. */
bool cd_relay_decode(unsigned type, cd_span body, cd_relay_message *message);

/* Whether a purge may travel. Its text must be safe as a line of the socket and of HTTP. */
bool cd_purge_check(cd_purge_kind kind, slice text, cd_error *err);

#endif
