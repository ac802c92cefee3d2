/* The relay's messages and the saved entries, and their encoding (doc/internals/purges.md). */
#ifndef CABDIGEST_PURGE_MESSAGE_H
#define CABDIGEST_PURGE_MESSAGE_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "digest/purge/purge.h"

/* The values are those of the wire and of the state file. */
typedef enum cd_relay_type {
    CD_RELAY_OFFER,  /* to a follower: this is my log, up to `extra`; say where you are in it */
    CD_RELAY_FOLLOW, /* to a log: go on after `previous`; my proxy has applied up to `sequence` */
    CD_RELAY_PURGE,  /* to a follower: the record after `previous` */
    CD_RELAY_GAP,    /* to a follower: the records after `previous`, up to `sequence`, are lost */
    CD_RELAY_ACK,    /* to a log: my proxy has applied up to `sequence` */
    CD_RELAY_RESULT, /* to a log: what came of the ordered purge `sequence` */
    CD_RELAY_MESSAGE_TYPES,

    CD_RELAY_SAVED_LOG = 16, /* its seed, the last record dropped, and the last number used */
    CD_RELAY_SAVED_PURGE,
    CD_RELAY_SAVED_CURSOR, /* how far the proxy has applied a log, which may be this node's */
    CD_HOLDS_SAVED_PURGE,  /* of the history; `sequence` is its id */
    CD_HOLDS_SAVED_KEY,    /* a hold's strength in `previous`, and its id in `sequence` */
    CD_NODE_SAVED_CACHE,   /* its generation's hash in `log_id`, and when it last held copies */
    CD_RELAY_TYPE_LIMIT,
} cd_relay_type;

/* In a FOLLOW's `extra`. Release 0.2 sends none, and knows only hard purges of URLs, and bans. */
enum { CD_RELAY_KNOWS_ALL_KINDS = 1 };

/* Each type uses only some of the fields. */
typedef struct cd_relay_message {
    cd_relay_type type;
    uint64_t log_id;
    uint64_t previous;
    uint64_t sequence;
    uint64_t age_ms;
    cd_purge purge; /* its kind, text, mode and times */
    bool ordered;   /* the log's own proxy must apply it too, and each follower sends a RESULT */
    bool lost;      /* it stands for purges that were lost with a damaged state file */
    uint64_t extra;
    cd_purge_result result;
    cd_key key;
    uint32_t boot; /* of the host whose clock gave `moment`; 0 in the entries of release 0.2 */
    cd_moment moment;
} cd_relay_message;

void cd_relay_encode(const cd_relay_message *message, cd_buf *body);
/* False for an unknown type, a short body or a purge that cd_purge_fault() refuses. */
bool cd_relay_decode(unsigned type, cd_span body, cd_relay_message *message);

/* A saved entry is a type byte, then the fields. */
typedef struct cd_saver {
    void (*save)(void *context, cd_span entry); /* NULL if nothing is saved */
    void *context;
} cd_saver;

void cd_save_entry(cd_saver saver, const cd_relay_message *entry);
/* The purge's text is borrowed from `bytes`. */
bool cd_read_entry(cd_span bytes, cd_relay_message *entry);

#endif
