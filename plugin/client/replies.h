/* Parsers for peerd's replies about siblings. They need only libc. */
#ifndef PLUGIN_CLIENT_REPLIES_H
#define PLUGIN_CLIENT_REPLIES_H

#include "digest/core/slice.h"
#include "plugin/client/peerd_client.h"

/* A line that answers an `acquire`. Every kind but the first is the last line for its ID. */
typedef struct acquire_reply {
    uint64_t id;
    enum { ACQUIRE_WAIT, ACQUIRE_ORIGIN, ACQUIRE_SIBLING, ACQUIRE_ERROR } kind;
    uint32_t wait_ms;
    peerd_keep keep;
    slice text; /* the list of siblings, or the error */
} acquire_reply;

/* Takes the text of a REPLY_NOTICE. False if it is about something else, or malformed. */
bool reply_parse_acquire(slice notice, acquire_reply *reply);

/* Takes the first `capacity` of NAME=HOST:PORT,... or a dash. On failure `*count` is 0. */
bool reply_parse_siblings(slice list, peerd_sibling *siblings, size_t capacity, size_t *count);

/* Takes the text of a REPLY_ERROR. Gives the command that peerd does not know, or nothing. */
slice reply_unknown_command(slice error);

#endif
