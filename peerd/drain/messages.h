/* The drain's two messages on the channel (doc/internals/protocol.md). */
#ifndef PEERD_DRAIN_MESSAGES_H
#define PEERD_DRAIN_MESSAGES_H

#include "peerd/mesh/channel.h"

enum { DRAIN_TAKE = CHANNEL_FIRST_DRAIN_TYPE, DRAIN_TAKEN, MAX_DESCRIPTOR_BYTES = 8 << 10 };

typedef struct take_request {
    uint64_t number;
    cd_key key;
    bool has_variants; /* so holding the key does not mean holding this object */
    unsigned uses;     /* recent requests for it at the draining node */
    slice descriptor;
    slice url; /* empty if only the key is known */
} take_request;

/* The values are those of the wire, which never carries the last. */
typedef enum take_result {
    TAKE_STORED,
    TAKE_HELD, /* the sibling has it already */
    TAKE_FULL, /* storing it would evict something more useful */
    TAKE_FAILED,
    TAKE_GONE,   /* it has expired, or a purge bars it */
    TAKE_NOBODY, /* no sibling can take this proxy's objects */
    TAKE_RESULTS
} take_result;

typedef struct take_reply {
    uint64_t number;
    take_result result;
    uint64_t objects; /* that the sibling now holds */
} take_reply;

const char *take_result_name(take_result result);
/* One word that can go into a line. */
bool is_descriptor(slice text);

void take_encode(const take_request *request, cd_buf *body);
/* The texts point into `body`. */
bool take_decode(cd_span body, take_request *request);
void taken_encode(const take_reply *reply, cd_buf *body);
/* A result of a later release is a failure. */
bool taken_decode(cd_span body, take_reply *reply);

#endif
