/* Purges in the order of their arrival. Both a node's log and its inbox are such a queue. */
#ifndef CABDIGEST_PURGE_QUEUE_H
#define CABDIGEST_PURGE_QUEUE_H

#include "digest/core/mix.h"
#include "digest/purge/purge.h"

typedef struct cd_purge_record {
    uint64_t log_id;   /* of the node that saw the purge; 0 if it is in no log */
    uint64_t sequence; /* its place in that log */
    uint64_t offset;   /* the bytes of all the records that were queued before it */
    cd_moment moment;
    cd_soft_times times;
    uint32_t id;
    uint32_t len;
    uint8_t kind; /* a cd_purge_kind */
    uint8_t mode; /* a cd_purge_mode */
    bool ordered; /* these two are as in cd_relay_message */
    bool lost;
    const char *text; /* ends in a NUL, and follows the record */
} cd_purge_record;

static inline uint32_t cd_purge_id(uint64_t log_id, uint64_t sequence)
{
    return (uint32_t)cd_mix(log_id + sequence) | 1;
}

/* Without the text. */
static inline cd_purge_record cd_record_of(const cd_purge *purge)
{
    return (cd_purge_record){.moment = purge->moment,
                             .times = purge->times,
                             .id = purge->id,
                             .kind = (uint8_t)purge->kind,
                             .mode = (uint8_t)purge->mode};
}

static inline cd_purge cd_record_purge(const cd_purge_record *record)
{
    return (cd_purge){.kind = (cd_purge_kind)record->kind,
                      .text = {record->text, record->len},
                      .mode = (cd_purge_mode)record->mode,
                      .times = record->times,
                      .moment = record->moment,
                      .id = record->id};
}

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
cd_purge_record *cd_purge_queue_at(const cd_purge_queue *q, size_t i);
/* For a queue of one log: the index of the first record after `sequence`. */
size_t cd_purge_queue_after(const cd_purge_queue *q, uint64_t sequence);
/* The bytes of the records from index `i` on. */
uint64_t cd_purge_queue_bytes_from(const cd_purge_queue *q, size_t i);

#endif
