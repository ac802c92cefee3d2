/*
 * Squid's own view of our siblings, from its cache manager's server_list.
 *
 * Squid takes a peer for dead if it could not connect to it, as happens to one that starts later.
 * It tries again only when a miss selects that peer, and that miss goes to the origin. Listing the
 * peers makes it try too, so the list is requested often while a sibling is down.
 */
#ifndef PLUGIN_SQUID_FEED_PEER_LIST_H
#define PLUGIN_SQUID_FEED_PEER_LIST_H

#include "plugin/api/plugin.h"
#include "plugin/squid/store/manager.h"

typedef enum squid_peer_state { PEER_UNLISTED, PEER_DOWN, PEER_UP } squid_peer_state;

/* Zero it, set `host`, and keep it in place until it is stopped. */
typedef struct squid_peer_list {
    const plugin_host *host;
    http_fetch *running;
    uint64_t next_ms;
    uint64_t interval_ms;
    bool is_known;
    cd_buf listed;  /* "\nNAME Up" or "\nNAME Down" for each peer */
    cd_buf reading; /* the same, of the list that is arriving */
} squid_peer_list;

/* Requests the list if that is due. */
void squid_peer_list_poll(squid_peer_list *list, const squid_address *manager);
/* Makes it due, since Squid has restarted or its configuration has changed. */
void squid_peer_list_expire(squid_peer_list *list);
/* Takes a line of the list. */
void squid_peer_list_read(void *list, slice line);
squid_peer_state squid_peer_list_state(const squid_peer_list *list, const char *name);
void squid_peer_list_stop(squid_peer_list *list);

#endif
