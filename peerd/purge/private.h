/* What service.c and report.c share. */
#ifndef PEERD_PURGE_PRIVATE_H
#define PEERD_PURGE_PRIVATE_H

#include "peerd/purge/service.h"

struct purge_service {
    node *node; /* its `relay` is ours, and NULL without purge-siblings */
    const feeds *feeds;
    channel *channel;
    channel_listener listener;
    LIST_HEAD(, purge_subscriber) subscribers;
    uint64_t offered; /* the number of the last purge that a plugin took */

    uint64_t applied_seen; /* the relay's count at the last turn of the loop */
    uint64_t progress_ms;  /* when the proxy last applied a purge, or had none to apply */
    log_limit missed_log;
};

#endif
