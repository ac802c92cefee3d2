/*
 * A backlog holds changes of one sort, additions or removals, in order of arrival. It applies a
 * batching policy to them, and simulates every other policy, so that the controller knows what each
 * would have cost on the same traffic.
 *
 * Changes are sent together each time that a `batch` of them has arrived. A request that finds one
 * unsent is a staleness error. It flushes that change early, with those that came just after it,
 * `window` in all: objects that were fetched together tend to be requested together. On a very
 * small budget there are no batches, and changes are held back until an error flushes them.
 */
#ifndef CABDIGEST_FP_BACKLOG_H
#define CABDIGEST_FP_BACKLOG_H

#include "cabdigest/key.h"
#include "digest/core/assert.h"
#include "digest/fp/list.h"

enum {
    CD_BATCHES = 22,
    CD_HOLD_BACK = CD_BATCHES - 1, /* in place of a batch: changes are sent only by a flush */
    CD_WINDOWS = 5,
    CD_THRESHOLDS = 11, /* a threshold is one of the first so many batch sizes */
    CD_MAX_BACKLOG = 1 << 18,
    CD_NUMBER_MASK = 2 * CD_MAX_BACKLOG - 1, /* enough of a change's number to find it by */
    CD_MAX_FLUSHING = 4096,
};

#define CD_NO_CHANGE UINT64_MAX /* in place of a number */

extern const uint32_t cd_batch_sizes[CD_HOLD_BACK];
extern const uint32_t cd_window_sizes[CD_WINDOWS];

/* A batching policy, as indexes into those tables. */
typedef struct cd_batching {
    unsigned batch;
    unsigned window;
    unsigned threshold; /* while holding back, a flush waits for this many errors */
} cd_batching;

/* A budget that lies between the costs of two policies is best spent by alternating them. */
typedef struct cd_batching_mix {
    cd_batching cheaper;
    cd_batching fresher;
    double fresher_share;
} cd_batching_mix;

/* What each policy would have counted. */
typedef struct cd_simulation {
    double changes;
    double errors[CD_WINDOWS][CD_BATCHES];
    double flushed[CD_WINDOWS][CD_BATCHES];
    double cancelled[CD_WINDOWS][CD_BATCHES]; /* while waiting, and so never sent */
    double threshold_errors[CD_THRESHOLDS];   /* further errors, holding back with a window of 1 */
} cd_simulation;

typedef enum cd_change_state {
    CD_CHANGE_DONE,
    CD_CHANGE_HELD, /* held back: no batch will take it */
    CD_CHANGE_WAITING,
    CD_CHANGE_FLUSHING,
} cd_change_state;

typedef struct cd_change {
    cd_key key;
    uint32_t dequeued[CD_WINDOWS]; /* a bit for each batch size: flushed or cancelled under it */
    uint16_t first_request;        /* the value of `first_requests` at the first request for it */
    uint8_t state;
} cd_change;

/* Changes are numbered as they come. The last `room` are kept; only a sweep finds the rest. */
typedef struct cd_backlog {
    cd_change *ring;
    uint32_t room; /* a power of two */
    uint64_t next;
    uint64_t first_waiting; /* none before this waits */
    uint32_t waiting;
    uint32_t flushing;
    uint64_t flush_list[CD_MAX_FLUSHING]; /* numbers; some may since be done */
    uint32_t flush_listed;
    uint32_t errors_since_flush;
    bool flush_due; /* the changes in CD_CHANGE_FLUSHING should be sent now */

    cd_batching_mix mix;
    cd_batching policy;   /* the one of the mix whose turn it is */
    uint32_t turn;        /* a turn's length, in changes */
    double fresher_turns; /* how many are owed */
    uint32_t batch_size;  /* the last that was not CD_HOLD_BACK */
    bool due;             /* a batch is complete */
    uint64_t due_since;

    unsigned batches;        /* how many sizes of batch are in use */
    uint16_t first_requests; /* how many changes have been requested; it wraps */
    cd_simulation simulation;
} cd_backlog;

/* All zeros is a backlog with no room. False when out of memory. */
bool cd_backlog_resize(cd_backlog *log, uint64_t changes, uint32_t largest_batch);
void cd_backlog_free(cd_backlog *log);

void cd_backlog_set_mix(cd_backlog *log, const cd_batching_mix *mix);

static inline cd_change *cd_backlog_at(const cd_backlog *log, uint64_t number)
{
    return &log->ring[number & (log->room - 1)];
}

static inline uint32_t cd_backlog_queued(const cd_backlog *log)
{
    return log->waiting + log->flushing;
}

/* Each returns the change's number. Only the first is simulated. */
uint64_t cd_backlog_push(cd_backlog *log, const cd_key *key);
/* A change that must be sent at once, whatever the policy. */
uint64_t cd_backlog_push_urgent(cd_backlog *log, const cd_key *key);
/* A change that was held back, is no longer kept, and has now been requested. */
uint64_t cd_backlog_push_requested(cd_backlog *log, const cd_key *key);

/* Completes a number from its low bits. CD_NO_CHANGE unless it is kept, and is this key's. */
uint64_t cd_backlog_find(const cd_backlog *log, const cd_key *key, uint32_t low_bits);

/* A request depended on this change. Each policy under which it is unsent counts an error. */
void cd_backlog_request(cd_backlog *log, uint64_t number);
/* The same, for a change that is no longer kept, and may have been requested before. */
void cd_backlog_request_forgotten(cd_backlog *log, bool first_time);
/* A later event has reversed the change. */
void cd_backlog_cancel(cd_backlog *log, uint64_t number);
/* It has been sent, or there is nothing to send. */
void cd_backlog_mark_done(cd_backlog *log, uint64_t number);

/* Lists the numbers of the next `count` to send: those being flushed, then the oldest. */
void cd_backlog_list(cd_backlog *log, uint32_t count, cd_list *numbers);
/* Marks every change done. */
void cd_backlog_clear(cd_backlog *log);

#endif
