/*
 * Follows one Squid: its two logs, in the order of their times, and its cache manager.
 *
 * Whenever the cache manager shows that Squid has restarted or gained a cache_dir, the store models
 * are rebuilt: from each swap.state, and then from the logs' history, which takes precedence.
 */
#ifndef PLUGIN_SQUID_FEED_FEED_H
#define PLUGIN_SQUID_FEED_FEED_H

#include "plugin/api/tail.h"
#include "plugin/squid/feed/awaited.h"
#include "plugin/squid/feed/peer_list.h"
#include "plugin/squid/feed/report.h"
#include "plugin/squid/purge/purger.h"
#include "plugin/squid/site/settings.h"
#include "plugin/squid/store/reconcile.h"

typedef enum feed_phase { FEED_LOADING, FEED_REPLAYING, FEED_ADOPTING, FEED_LIVE } feed_phase;

/* Only the feed*.c files change it. */
typedef struct squid_feed {
    const plugin_host *host;
    const squid_settings *settings;
    site_conf conf;
    uint64_t next_conf_check_ms;
    uint64_t pid_file_ms; /* when Squid wrote it, as last seen */
    tail *store_log;
    tail *access_log;
    squid_store *store;
    squid_reconciler reconciler;
    squid_awaited *awaited;
    squid_peer_list peers;
    squid_purger *purger;

    squid_query query;
    bool querying;
    uint64_t next_query_ms;
    uint64_t retry_ms;
    bool was_active;         /* since the last query began */
    size_t count_when_asked; /* objects in the memory model when that query was sent */
    bool wants_address;      /* take the manager's address from the next log line that has one */
    squid_address manager;   /* the last that answered */
    char manager_error[128];
    squid_layout layout; /* what `store` was built for */

    feed_phase phase;
    uint32_t step; /* the cache_dir being loaded, or the shard being adopted */
    FILE *swap_state;
    cd_error load_error; /* the last, or CD_OK */
    bool is_listed;      /* every store has been read from its swap.state */
    uint64_t listed_ms;  /* if so, store.log's lines before this time are skipped */
    bool has_replayed;   /* the access log's history, at least once */
    bool is_this_run;    /* the lines have reached the start of the Squid that is running */

    uint64_t plain_lines; /* consecutive lines that lack the fields of our full format */
    squid_reports reports;
    cd_buf url_room;
} squid_feed;

/* Adds the keys of Squid's cached objects before it returns. NULL when out of memory. */
squid_feed *squid_feed_start(const plugin_host *host, const squid_settings *settings);
/* Does a batch of work, and says whether more remains. */
bool squid_feed_poll(squid_feed *f);
void squid_feed_stop(squid_feed *f);

/* Reads what the logs have gained, without waiting for the next poll. */
void squid_feed_catch_up(squid_feed *f);
/* One of Squid's ports by IPv4, for peerd's own requests. Its port is 0 while none is known. */
squid_address squid_feed_control_port(const squid_feed *f);

#endif
