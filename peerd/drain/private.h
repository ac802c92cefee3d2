/* What the files of this folder share. service.c calls giver.c and taker.c. */
#ifndef PEERD_DRAIN_PRIVATE_H
#define PEERD_DRAIN_PRIVATE_H

#include "peerd/drain/service.h"

enum { TAKES_PER_SIBLING = 4 }; /* at once */

typedef struct giver giver;

struct drain_service {
    node *node;
    const feeds *feeds;
    lease_service *leases;
    channel *channel;
    channel_listener listener;
    LIST_HEAD(, handover_link) links; /* the newest is used */
    uint64_t last_take; /* numbers both those that it sends and those that its proxy gets */

    giver *giver; /* NULL unless this node is draining */

    /* taker.c */
    LIST_HEAD(, take) takes;
    size_t take_count;
    uint64_t objects_taken;
};

/* giver.c: this node's own drain. NULL when out of memory. */
giver *giver_new(drain_service *d, uint64_t timeout_ms);
void giver_free(giver *g);
void giver_work(giver *g);
void giver_note_members(giver *g);
void giver_list_object(giver *g, const handover_link *from, const proxy_object *object);
void giver_end_list(giver *g, const handover_link *from, bool is_whole);
void giver_receive(giver *g, const channel_member *from, const take_reply *reply);
json_t *giver_progress(const giver *g);

/* taker.c: the siblings' drains. */
void taker_receive(drain_service *d, const channel_member *from, const take_request *request);
/* Fails the takes that are overdue, or were given to this link. With `all`, every one. */
void taker_review(drain_service *d, const handover_link *gone, bool all);

#endif
