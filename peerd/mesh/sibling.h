/* One sibling: our copy of its digest, and the transfers that keep that up to date. */
#ifndef PEERD_MESH_SIBLING_H
#define PEERD_MESH_SIBLING_H

#include "cabdigest/ranking.h"
#include "cabdigest/replica.h"
#include "digest/util/log.h"
#include "peerd/config/config.h"
#include "plugin/common/fetcher.h"

/* What all the siblings and DNS names of a mesh share. */
typedef struct mesh_context {
    uv_loop_t *loop;
    const config *config;
    fetcher *fetcher;
    uint64_t own_epoch;     /* of this node's digest */
    ip_address own_address; /* that this node listens on */
} mesh_context;

typedef struct sibling_counters {
    uint64_t received_bytes;
    uint64_t failures;
    uint64_t selected;
    uint64_t hits;
    uint64_t false_hits;
} sibling_counters;

typedef struct follower follower;

typedef struct sibling {
    sibling_spec spec;
    cd_rank rank;
    sibling_counters counters;
    cd_error last_error; /* CD_OK once a transfer works again */
    uint64_t added_ms;
    uint64_t heard_ms; /* when a whole message last came, or 0 */
    bool paused;
    bool is_self; /* an address of this very node, as through NAT */

    const mesh_context *mesh;
    const follower *follower;
    void *copy; /* the follower's */

    /* The transfer. */
    CURL *transfer; /* NULL between attempts */
    struct curl_slist *connect_to;
    char transfer_error[CURL_ERROR_SIZE];
    cd_error fault; /* why this transfer failed */
    uint64_t connected_ms;
    uint64_t active_ms; /* when a byte last came */
    uint64_t retry_at_ms;
    uint32_t backoff_ms;
    uint64_t jitter;
    bool reported_down;
    log_limit failure_log;
} sibling;

/* A way to follow a sibling. A function that fails leaves the reason in `fault`. */
struct follower {
    void *(*create)(const sibling *s); /* NULL when out of memory */
    void (*destroy)(sibling *s);

    /* Sets the URL and headers of a new transfer. False when out of memory. */
    bool (*prepare)(sibling *s);
    /* Takes a piece of a response's body. */
    bool (*receive)(sibling *s, long status, slice bytes);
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
/* For followers: fails with the status, and with the reason if `body` is a peerd's. */
bool sibling_refused(sibling *s, long status, slice body);

/* NULL when out of memory. */
sibling *sibling_new(const mesh_context *context, const follower *how, const sibling_spec *spec);
void sibling_free(sibling *s);

/* Connects when it is time to, and gives up on a silent transfer. */
void sibling_tick(sibling *s);
fetch_done sibling_transfer_done;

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
