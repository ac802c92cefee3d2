/* What the files of the service share. */
#ifndef PEERD_PURGE_PRIVATE_H
#define PEERD_PURGE_PRIVATE_H

#include "peerd/purge/service.h"

struct purge_service {
    node *node; /* its `relay` is ours */
    const feeds *feeds;
    channel *channel;
    channel_listener listener;
    LIST_HEAD(, purge_subscriber) subscribers;
    LIST_HEAD(, purge_order) orders;
    uint64_t offered; /* the number of the last purge that a plugin took */

    uint64_t applied_seen; /* the relay's count at the last turn of the loop */
    uint64_t progress_ms;  /* when the proxy last applied a purge, or had none to apply */
    log_limit missed_log;
};

/* order.c */

/* Why purges cannot reach the sibling now, or NULL. */
const char *purge_obstacle(const sibling *to, const channel_member *member);
void purge_orders_take_result(void *service, cd_node_id from, uint64_t sequence,
                              cd_purge_result result);
/* Finishes those that are settled or have run out of time. */
void purge_orders_review(purge_service *s);

#endif
