/*
 * Draining: before a node leaves, its siblings take the objects that it alone holds. The proxies
 * list, fetch and store them. This decides which go where, and when.
 */
#ifndef PEERD_DRAIN_SERVICE_H
#define PEERD_DRAIN_SERVICE_H

#include <sys/queue.h>

#include "peerd/drain/messages.h"
#include "peerd/lease/service.h"

typedef struct drain_service drain_service;

/* One of this node's objects, as its proxy lists it. */
typedef struct proxy_object {
    cd_key key;
    slice url; /* empty if only the key is known */
    slice descriptor;
    uint64_t bytes; /* 0 if that is unknown */
} proxy_object;

/* A connection of the proxy that greeted with `handover`. The caller owns it. */
typedef struct handover_link {
    /* Sends a whole line. It must not call the service. */
    void (*send)(void *context, slice line);
    void *context;
    LIST_ENTRY(handover_link) link;
} handover_link;

drain_service *drain_service_start(node *n, const feeds *f, lease_service *leases, cd_error *err);
/* Remove every link first, and stop the leases afterwards. Accepts NULL. */
void drain_service_stop(drain_service *d);
/* Call it every few tens of milliseconds. */
void drain_service_tick(drain_service *d);
bool drain_has_begun(const drain_service *d);

void drain_add_link(drain_service *d, handover_link *link);
void drain_remove_link(drain_service *d, handover_link *link);

/* The handover stops after `timeout_ms`. The node stays draining until that is undone. */
bool drain_begin(drain_service *d, uint64_t timeout_ms, cd_error *err);
void drain_undo(drain_service *d);
/* As doc/internals/socket.md describes the reply to `drain-progress`. */
json_t *drain_progress(const drain_service *d);

/* The proxy's answers to `@list` and to `@take`. */
void drain_list_object(drain_service *d, const handover_link *from, const proxy_object *object);
void drain_end_list(drain_service *d, const handover_link *from);
void drain_taken(drain_service *d, const handover_link *from, uint64_t number, take_result result);

/* Takes the service as its context. */
metric_reader drain_service_metrics;

#endif
