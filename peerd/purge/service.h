/* The library's relay, between the channel, this node's proxy and those who order purges. */
#ifndef PEERD_PURGE_SERVICE_H
#define PEERD_PURGE_SERVICE_H

#include <sys/queue.h>

#include "peerd/status/status.h"

/* After a start, readiness waits no longer than this for the purges that were missed. */
enum { PURGE_CATCH_UP_MS = 30000 };

typedef struct purge_service purge_service;

typedef enum purge_notice { NOTICE_PAST, NOTICE_PAST_END, NOTICE_APPLY } purge_notice;

typedef enum purge_role {
    APPLIES_RELEASED, /* it knows no moments, prefixes, tags or soft purges */
    APPLIES,          /* this and the next keep a history, and test arriving copies against it */
    WATCHES,
} purge_role;

/* A connection of a proxy's module. The caller owns it, and sets the first three. */
typedef struct purge_subscriber {
    /* False if it has no room now. It must not call the service. */
    bool (*deliver)(void *context, purge_notice notice, const cd_purge *purge);
    void *context;
    purge_role role;
    uint64_t delivered; /* the number of the last purge that it was given to apply */
    cd_history_cursor past;
    bool knows_past;
    LIST_ENTRY(purge_subscriber) link;
} purge_subscriber;

/* Purges whose results somebody awaits. The caller owns it. It starts as all zeros. */
typedef struct purge_order {
    /* Optional: every node has answered or cannot be reached, or the deadline has passed. */
    void (*finished)(struct purge_order *self);
    uint64_t deadline_ms;
    uint64_t review_ms; /* when to see whether it is finished, unless a result comes first */
    cd_buf sequences;   /* of uint64_t, rising */
    cd_buf tallies;
    bool has_new_kinds; /* that release 0.2 cannot apply */
    LIST_ENTRY(purge_order) link;
} purge_order;

/* Start it before the state directory, which restores its log. The feeds may start later. */
purge_service *purge_service_start(node *n, const feeds *f, cd_error *err);
/* Unsubscribe everyone and end all orders first. Accepts NULL. */
void purge_service_stop(purge_service *s);

/* Hands pending purges to the proxy, and sends what is due. Call it at each turn of the loop. */
void purge_service_work(purge_service *s);

void purge_service_subscribe(purge_service *s, purge_subscriber *subscriber);
void purge_service_unsubscribe(purge_subscriber *subscriber);
/* The subscriber has finished with the purges up to `number`, and that one with this result. */
void purge_service_confirm(purge_service *s, const purge_subscriber *subscriber, uint64_t number,
                           cd_purge_result result);

/* Has this node's proxy and the siblings' apply a purge, and adds it to the order. */
bool purge_service_order(purge_service *s, purge_order *order, const cd_purge *purge,
                         cd_error *err);
/* `finished` may call it, and is not called after it. */
void purge_order_end(purge_order *order);
/* How far each node has applied the order, or if that is empty, all of this node's purges. */
json_t *purge_service_progress(const purge_service *s, const purge_order *order);

/* The same as purge_results() gives it, in JSON. The caller frees it. NULL when out of memory. */
char *purge_service_results(const purge_service *s, const purge_order *order, bool *is_confirmed);

void purge_service_diagnose(const void *service, json_t *findings);
/* Takes the service as its context. */
metric_reader purge_service_metrics;

#endif
