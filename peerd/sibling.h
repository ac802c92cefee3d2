/* One sibling: its replica, and the stream that keeps that up to date. */
#ifndef PEERD_SIBLING_H
#define PEERD_SIBLING_H

#include "digest/replica.h"
#include "peerd/fetcher.h"
#include "peerd/node.h"

typedef struct sibling_counters {
    uint64_t received_bytes;
    uint64_t failures;
    uint64_t named;
    uint64_t hits;
    uint64_t false_hits;
} sibling_counters;

typedef struct sibling {
    sibling_spec spec;
    cd_replica *replica;
    sibling_counters counters;
    cd_error last_error; /* CD_OK once a stream works again */
    uint64_t heard_ms;   /* when a whole message last came, or 0 */

    /* The rest is sibling.c's own. */
    node *node;
    fetcher *fetcher;
    CURL *transfer; /* NULL between attempts */
    char transfer_error[CURL_ERROR_SIZE];
    cd_error stream_error;
    uint64_t connected_ms;
    uint64_t active_ms; /* when a byte last came */
    uint64_t retry_at_ms;
    uint32_t backoff_ms;
    uint64_t jitter;
    bool reported_down;
    log_limit complaints;
} sibling;

/* NULL when out of memory. */
sibling *sibling_new(node *n, fetcher *f, const sibling_spec *spec);
void sibling_free(sibling *s);

/* Connects when it is time to, and gives up on a silent stream. */
void sibling_tick(sibling *s);
fetch_done sibling_transfer_done;

/* Whether its copy is recent enough to be worth a question. */
bool sibling_is_live(const sibling *s);
/* "up", "reconnecting" (still named), or "down". */
const char *sibling_state(const sibling *s);

#endif
