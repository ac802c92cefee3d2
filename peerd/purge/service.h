/* purge-siblings in the daemon: the library's relay, between the channel and this node's proxy. */
#ifndef PEERD_PURGE_SERVICE_H
#define PEERD_PURGE_SERVICE_H

#include <sys/queue.h>

#include "peerd/status/status.h"

typedef struct purge_service purge_service;

/* A proxy's module that applies purges itself. The caller owns it. */
typedef struct purge_subscriber {
    /* False if it has no room now. It must not call the service. */
    bool (*deliver)(void *context, const cd_purge *purge);
    void *context;
    uint64_t delivered; /* the number of the last purge that it was given */
    LIST_ENTRY(purge_subscriber) link;
} purge_subscriber;

/* Start it before the state directory, which restores its log. The feeds may start later. */
purge_service *purge_service_start(node *n, const feeds *f, cd_error *err);
/* Unsubscribe everyone first. Accepts NULL. */
void purge_service_stop(purge_service *s);

/* Hands pending purges to the proxy, and sends what is due. Call it at each turn of the loop. */
void purge_service_work(purge_service *s);

void purge_service_subscribe(purge_service *s, purge_subscriber *subscriber);
void purge_service_unsubscribe(purge_subscriber *subscriber);

/* Purges a URL from this node's proxy and from the siblings'. */
bool purge_service_purge_all(purge_service *s, slice url, cd_error *err);
/* How far each node has applied this node's purges, as doc/purges.md describes it. */
json_t *purge_service_progress(const purge_service *s);

void purge_service_diagnose(const purge_service *s, json_t *findings);
/* Takes the service as its context. */
metric_reader purge_service_metrics;

#endif
