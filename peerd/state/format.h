/* The state file, as doc/state.md lays it out: a header, then checksummed blocks of records. */
#ifndef PEERD_STATE_FORMAT_H
#define PEERD_STATE_FORMAT_H

#include <stdio.h>

#include "cabdigest/buf.h"
#include "cabdigest/key.h"

enum { STATE_HEADER_BYTES = 20, STATE_ADD_BYTES = 1 + CD_KEY_BYTES + 4 };

typedef enum state_record_type {
    STATE_ADD = 1,
    STATE_REMOVE = 2,
    STATE_PURGE = 3,
    STATE_CONTROLLER = 4,
    STATE_RELAY = 5,
} state_record_type;

/* The file is known to be whole up to `sealed_bytes`. Past that, a crash may have cut it. */
void state_put_header(cd_buf *out, uint64_t sealed_bytes);

/* Builds blocks in `bytes`. All zeros is an empty one. */
typedef struct state_blocks {
    cd_buf bytes;
    size_t open_len; /* of the block being filled, with its header; 0 if there is none */
} state_blocks;

void state_put_key(state_blocks *out, state_record_type type, const cd_key *key, uint32_t time);
void state_put_controller(state_blocks *out, const cd_buf *saved);
void state_put_relay(state_blocks *out, cd_span entry);
/* Call it before writing `bytes` out. */
void state_close_block(state_blocks *out);

typedef struct state_visitor {
    void (*key)(void *context, state_record_type type, const cd_key *key, uint32_t time);
    void (*controller)(void *context, cd_span saved);
    void (*relay)(void *context, cd_span entry);
    void *context;
} state_visitor;

/*
 * Reads a file from its start, visiting the records of its good blocks unless `visit` is NULL.
 * `*usable_bytes` is how much of it makes a consistent state: none, if its sealed part is damaged.
 * A last write that was cut short is no error.
 */
bool state_read(FILE *file, const state_visitor *visit, uint64_t *usable_bytes, cd_error *err);

#endif
