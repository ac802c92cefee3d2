/* Purges in the order of their arrival. Both a node's log and its inbox are such a queue. */
#ifndef CABDIGEST_PURGE_QUEUE_H
#define CABDIGEST_PURGE_QUEUE_H

#include "cabdigest/buf.h"
#include "digest/purge/purge.h"

typedef struct cd_purge_record {
    uint64_t log_id;   /* of the node that saw the purge; 0 if it is in no log */
    uint64_t sequence; /* its place in that log */
    uint64_t time_ms;  /* on this node's clock, and no earlier than the purge */
    uint64_t offset;   /* the bytes of all the records that were queued before it */
    cd_purge_kind kind;
    size_t len;
    char text[]; /* ends in a NUL */
} cd_purge_record;

/* All zeros is an empty one. */
typedef struct cd_purge_queue {
    cd_purge_record **ring;
    size_t capacity;
    size_t head;
    size_t count;
    uint64_t popped;     /* records, ever */
    uint64_t end_offset; /* the next record's */
} cd_purge_queue;

/* What a record with this much text counts toward a limit. It is about its memory. */
size_t cd_purge_record_bytes(size_t text_len);

/* Appends a copy of `fields` with this text. NULL when out of memory. */
const cd_purge_record *cd_purge_queue_push(cd_purge_queue *q, const cd_purge_record *fields,
                                           slice text);
void cd_purge_queue_pop(cd_purge_queue *q);
void cd_purge_queue_free(cd_purge_queue *q);

/* The oldest is 0. NULL past the last. */
const cd_purge_record *cd_purge_queue_at(const cd_purge_queue *q, size_t i);
/* For a queue of one log: the index of the first record after `sequence`. */
size_t cd_purge_queue_after(const cd_purge_queue *q, uint64_t sequence);
/* The bytes of the records from index `i` on. */
uint64_t cd_purge_queue_bytes_from(const cd_purge_queue *q, size_t i);

#endif
