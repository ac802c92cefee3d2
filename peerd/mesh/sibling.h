/* One sibling: our copy of its digest, and the transfers that keep that up to date. */
#ifndef PEERD_MESH_SIBLING_H
#define PEERD_MESH_SIBLING_H

#include "cabdigest/ranking.h"
#include "cabdigest/replica.h"
#include "digest/util/log.h"
#include "peerd/mesh/inquiry.h"

typedef struct sibling_counters {
    uint64_t failures;
    uint64_t selected;
    uint64_t hits;
    uint64_t false_hits;
} sibling_counters;

typedef struct follower follower;

typedef struct sibling {
    sibling_spec spec;
    cd_rank rank;
    uint64_t rank_id;
    sibling_counters counters;
    cd_error last_error; /* CD_OK once a transfer works again */
    const char *fix;     /* for `last_error`, or NULL */
    uint64_t added_ms;
    bool paused;
    bool is_self; /* an address of this very node, as through NAT */

    const mesh_context *mesh;
    const follower *follower;
    void *copy; /* the follower's */

    transfer transfer;
    bool reported_down;
    log_limit failure_log;
    inquiry inquiry;
} sibling;

/* A way to follow a sibling. A function that fails leaves the reason in `transfer.fault`. */
struct follower {
    void *(*create)(const sibling *s); /* NULL when out of memory */
    void (*destroy)(sibling *s);

    /* Sets the URL and headers of a new transfer. False when out of memory. */
    bool (*prepare)(sibling *s);
    /* Takes a piece of the body of a 200. */
    bool (*receive)(sibling *s, slice bytes);
    /* The response has ended. On success, gives the time until the next transfer. */
    bool (*finish)(sibling *s, long status, uint64_t *pause_ms);
    /* The transfer is gone, however it ended. */
    void (*disconnect)(sibling *s);
    /* Makes the next transfer fetch a full digest. */
    void (*want_full)(sibling *s);

    bool (*test)(const sibling *s, const cd_key *key);
    cd_replica_status (*describe)(const sibling *s);
};

/* For followers: the copy is known to be current. */
void sibling_heard(sibling *s);

/* NULL when out of memory. */
sibling *sibling_new(const mesh_context *context, const follower *how, const sibling_spec *spec);
void sibling_free(sibling *s);

/* Connects when it is time to, and gives up on a silent transfer. */
void sibling_tick(sibling *s);

/* Ends any transfer and starts another at the next tick. The copy stays in use. */
void sibling_reconnect(sibling *s);
void sibling_resync(sibling *s);
/* A paused sibling is neither followed nor selected. */
void sibling_pause(sibling *s);
void sibling_resume(sibling *s);

/* Whether its copy is recent enough to be used in lookups. */
bool sibling_is_live(const sibling *s);
/* "up", "reconnecting" (still selected), "down", "paused" or "self". */
const char *sibling_state(const sibling *s);

#endif
