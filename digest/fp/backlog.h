/*
 * A backlog holds changes of one sort, additions or removals, in the order in which they came. It
 * paces them, and it runs every other pace in shadow, so that the controller knows what each would
 * have cost on this very traffic.
 *
 * A pace has two parts. Changes leave together each time that a `batch` of them has come. And a
 * request that finds one of them unsent, which we call a regret, hastens that one and those that
 * came just after it, `reach` in all: what was fetched together tends to be asked for together.
 * When bits are very scarce there are no batches: changes are held back until they are hastened.
 */
#ifndef CABDIGEST_FP_BACKLOG_H
#define CABDIGEST_FP_BACKLOG_H

#include "cabdigest/key.h"
#include "digest/fp/list.h"

enum {
    CD_BATCHES = 22,
    CD_HOLD_BACK = CD_BATCHES - 1, /* in place of a batch: changes leave only when hastened */
    CD_REACHES = 5,
    CD_GATHERS = 11, /* the first so many sizes of batch */
    CD_MAX_BACKLOG = 1 << 18,
    CD_NUMBER_MASK = 2 * CD_MAX_BACKLOG - 1, /* enough of a change's number to find it by */
    CD_MAX_HASTENED = 4096,
};

extern const uint32_t cd_batch_sizes[CD_HOLD_BACK];
extern const uint32_t cd_reach_sizes[CD_REACHES];

/* Indexes into those tables. */
typedef struct cd_pace {
    unsigned batch;
    unsigned reach;
    unsigned gather; /* while holding back, the hastened leave after a batch of so many regrets */
} cd_pace;

/* A budget that lies between two paces is best spent by taking turns at them. */
typedef struct cd_pacing {
    cd_pace lean;
    cd_pace ample;
    double ample_share;
} cd_pacing;

/* What each pace would have seen. The controller fades these counts. */
typedef struct cd_shadows {
    double changes;
    double regrets[CD_REACHES][CD_BATCHES];
    double hastened[CD_REACHES][CD_BATCHES];
    double undone[CD_REACHES][CD_BATCHES]; /* before they left, and so never sent */
    double gathering[CD_GATHERS];          /* further regrets, holding back with a reach of 1 */
} cd_shadows;

typedef enum cd_change_state {
    CD_CHANGE_SETTLED,
    CD_CHANGE_HELD, /* held back: no batch will take it */
    CD_CHANGE_WAITING,
    CD_CHANGE_HASTENED,
} cd_change_state;

typedef struct cd_change {
    cd_key key;
    uint32_t left[CD_REACHES]; /* a bit for each batch under which it was hastened or undone */
    uint16_t first_need;       /* what `first_needs` was when a request first needed it */
    uint8_t state;
} cd_change;

/* Changes are numbered as they come. The last `room` are kept; the owner sweeps up the rest. */
typedef struct cd_backlog {
    cd_change *ring;
    uint32_t room; /* a power of two */
    uint64_t next;
    uint64_t first_waiting; /* none before this waits */
    uint32_t waiting;
    uint32_t hastened;
    uint64_t hastened_at[CD_MAX_HASTENED]; /* may name some that have since been settled */
    uint32_t hastened_listed;
    uint32_t regrets_gathered;
    bool hurry; /* the hastened are due */

    cd_pacing pacing;
    cd_pace pace;        /* whose turn it is */
    uint32_t turn;       /* its length, in changes */
    double ample_turns;  /* that are owed */
    uint32_t batch_size; /* the last that was not CD_HOLD_BACK */
    bool due;            /* a batch is complete */
    uint64_t due_since;

    unsigned batches;     /* how many sizes of batch are in use */
    uint16_t first_needs; /* how many changes have been needed; it wraps */
    cd_shadows shadows;
} cd_backlog;

/* All zeros is a backlog with no room. False when out of memory. */
bool cd_backlog_resize(cd_backlog *log, uint64_t changes, uint32_t largest_batch);
void cd_backlog_free(cd_backlog *log);

void cd_backlog_set_pacing(cd_backlog *log, const cd_pacing *pacing);

static inline cd_change *cd_backlog_at(const cd_backlog *log, uint64_t number)
{
    return &log->ring[number & (log->room - 1)];
}

static inline uint32_t cd_backlog_queued(const cd_backlog *log)
{
    return log->waiting + log->hastened;
}

/* Each gives the change's number. The shadows see only the first sort. */
uint64_t cd_backlog_push(cd_backlog *log, const cd_key *key);
/* One that must leave at once, whatever the pace. */
uint64_t cd_backlog_push_urgent(cd_backlog *log, const cd_key *key);
/* One that was held back and forgotten, and has now been needed. */
uint64_t cd_backlog_push_needed(cd_backlog *log, const cd_key *key);

/* Completes a number from its low bits. False unless that change is kept, and is this key's. */
bool cd_backlog_find(const cd_backlog *log, const cd_key *key, uint32_t low_bits, uint64_t *number);

/* A request depended on this change. Each pace under which it is unsent has a regret. */
void cd_backlog_need(cd_backlog *log, uint64_t number);
/* The same, for a change that is no longer kept, and may have been needed before. */
void cd_backlog_need_forgotten(cd_backlog *log, bool first_time);
/* A later event has made it void. */
void cd_backlog_undo(cd_backlog *log, uint64_t number);
/* It has been sent, or there is nothing to send. */
void cd_backlog_settle(cd_backlog *log, uint64_t number);

/* Lists the numbers of the next `count` to leave: the hastened, then the oldest that wait. */
void cd_backlog_list(cd_backlog *log, uint32_t count, cd_list *numbers);
/* Settles all. */
void cd_backlog_clear(cd_backlog *log);

#endif
