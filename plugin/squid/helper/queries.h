/*
 * The helper's open queries, with their deadlines and its connection to peerd. Each is answered
 * exactly once, whatever peerd does.
 */
#ifndef PLUGIN_SQUID_HELPER_QUERIES_H
#define PLUGIN_SQUID_HELPER_QUERIES_H

#include <sys/queue.h>

#include "digest/util/log.h"
#include "plugin/client/connection.h"
#include "plugin/squid/helper/protocol.h"

enum { MAX_QUERIES = HELPER_CONCURRENCY };

typedef struct question {
    uint64_t squid_id;
    slice target; /* a URL, or key:HEX */
    uint64_t variant;
    bool may_wait; /* for a sibling's fetch. Such a request also takes the lease if it is free */
} question;

typedef struct query {
    TAILQ_ENTRY(query) link;
    struct query_list *list;
    uint64_t id; /* ours: its index, plus MAX_QUERIES for each time that it has been used */
    uint64_t squid_id;
    uint64_t deadline_ms;
} query;

TAILQ_HEAD(query_list, query);

/* `siblings` is NAME[=ADDRESS],... and is empty for the origin. */
typedef void query_answerer(const void *context, uint64_t squid_id, slice siblings, bool keep);

typedef struct helper_queries {
    peerd_connection peerd;
    query_answerer *answer;
    const void *context;
    uint64_t reconnect_ms;
    bool lacks_acquire; /* this peerd is too old for it */
    log_limit warnings;

    struct query_list spare;
    struct query_list lookups;  /* peerd answers these in order */
    struct query_list acquires; /* of which peerd has said nothing yet */
    struct query_list waiting;  /* for another node */
    size_t waiting_count;
    uint64_t waiting_deadline_ms; /* no later than the earliest of theirs */
    uint64_t late_lookups;        /* timed out, and their replies are yet to come */
    uint64_t late_acquires;
    query all[MAX_QUERIES];
} helper_queries;

void queries_init(helper_queries *q, const char *socket_path, bool sends_proofs,
                  query_answerer *answer, const void *context);
/* Queues a command for peerd, or answers at once. */
void queries_ask(helper_queries *q, const question *asked);
/* Reads what peerd has sent. */
void queries_receive(helper_queries *q);
/* Answers those that are overdue. Returns the milliseconds until the next is, or -1 for none. */
int queries_expire(helper_queries *q);
/* Answers all of them. */
void queries_disconnect(helper_queries *q);

#endif
