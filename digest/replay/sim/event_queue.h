/* What is yet to happen in a mesh, in order of time, and then in the order of scheduling. */
#ifndef REPLAY_EVENT_QUEUE_H
#define REPLAY_EVENT_QUEUE_H

#include "digest/lease/leases.h"

typedef enum event_kind {
    EVENT_SOURCE_CHOSEN, /* the lease protocol has answered a miss */
    EVENT_SIBLING_ASKED, /* a request reaches the sibling */
    EVENT_SIBLING_MISS,  /* and one of these two comes back */
    EVENT_SIBLING_HIT,
    EVENT_ORIGIN_RESPONSE,
    EVENT_LEASE_MESSAGE,
    EVENT_LEASE_TIMER,
} event_kind;

typedef struct lease_message {
    uint8_t from;
    uint8_t type;
    uint8_t len;
    uint8_t body[CD_LEASE_MAX_BODY_BYTES];
} lease_message;

typedef struct event {
    uint64_t at_us;
    uint64_t sequence; /* set by the queue */
    event_kind kind;
    unsigned node; /* where a lease's message or timer arrives */
    union {
        struct fetch *fetch;
        lease_message message;
    };
} event;

/* All zeros is a valid, empty value. Lack of memory drops the event and sets `heap.failed`. */
typedef struct event_queue {
    cd_buf heap;
    uint64_t scheduled;
} event_queue;

void events_free(event_queue *queue);
void events_push(event_queue *queue, event e);
/* Takes the next event, if there is one by `until_us`. */
bool events_pop(event_queue *queue, uint64_t until_us, event *next);

#endif
