/* Questions to peerd about siblings, and its replies. They need only libc. */
#ifndef PLUGIN_CLIENT_REPLIES_H
#define PLUGIN_CLIENT_REPLIES_H

#include "digest/core/slice.h"
#include "plugin/client/peerd_client.h"

/* A line that answers an `acquire`. Every kind but the first is the last line for its ID. */
typedef struct acquire_reply {
    uint64_t id;
    enum {
        ACQUIRE_WAIT,
        ACQUIRE_ORIGIN,
        ACQUIRE_SIBLING,
        ACQUIRE_ERROR,
        ACQUIRE_STALE,
        ACQUIRE_BUSY
    } kind;
    uint32_t wait_ms;
    peerd_keep keep;
    slice text; /* the list of siblings, or the error */

    /* As in peerd_answer. */
    slice fetch;
    uint32_t left_ms;
    bool leased;
} acquire_reply;

typedef struct acquire_command {
    char text[160];
} acquire_command;

/* All of the line that precedes the URL. A peerd that has not returned a greeting has no options.
 */
acquire_command acquire_format(uint64_t id, const peerd_question *question, bool greeted_back);
/* Takes the options of `acquire-with`. It skips unknown ones, and fails on a malformed value. */
bool acquire_parse_options(slice list, peerd_question *question);

/* Takes the text of a REPLY_NOTICE. False if it is about something else, or malformed. */
bool reply_parse_acquire(slice notice, acquire_reply *reply);

/* Takes the first `capacity` of NAME=HOST:PORT,... or a dash. On failure `*count` is 0. */
bool reply_parse_siblings(slice list, peerd_sibling *siblings, size_t capacity, size_t *count);

/* Takes one item of such a list, which may go on with ;PROXY;FEATURES;PROOF;TLS_NAME. */
bool reply_parse_offer(slice item, peerd_offer *offer);

/* A draining sibling's object, for this proxy to fetch and store. */
typedef struct take_order {
    uint64_t number;
    peerd_offer offer;
    slice fetch;
    slice descriptor;
    bool may_evict; /* it is used more than most objects here; if not, it needs spare room */
} take_order;

/* Takes the text of a REPLY_NOTICE. False if it is about something else, or malformed. */
bool reply_parse_take(slice notice, take_order *take);

/* Takes the text of a REPLY_ERROR. Gives the command that peerd does not know, or nothing. */
slice reply_unknown_command(slice error);

#endif
