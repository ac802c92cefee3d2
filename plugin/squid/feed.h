/*
 * Follows one Squid: its two logs, in the order of their times, and its cache manager.
 *
 * Whenever the manager shows a run of Squid that we do not know, our picture of its stores is built
 * anew: from each swap.state, then from the logs' history, and that has the last word.
 */
#ifndef PLUGIN_SQUID_FEED_H
#define PLUGIN_SQUID_FEED_H

#include "plugin/common/tail.h"
#include "plugin/squid/audit.h"
#include "plugin/squid/report.h"
#include "plugin/squid/squid.h"

typedef enum feed_phase { FEED_LOADING, FEED_REPLAYING, FEED_ADOPTING, FEED_LIVE } feed_phase;

/* Only feed.c changes it. */
typedef struct squid_feed {
    const plugin_host *host;
    const squid_settings *settings;
    tail *store_log;
    tail *access_log;
    squid_store *store;
    squid_audit audit;

    squid_survey survey;
    bool surveying;
    uint64_t next_survey_ms;
    uint64_t retry_ms;
    bool was_active;         /* since the last survey began */
    size_t count_when_asked; /* of the memory's shadow */
    bool wants_address;      /* from the next line that has one */
    squid_address manager;   /* the last that answered */
    char manager_error[128];
    squid_layout layout; /* what `store` was built for */

    feed_phase phase;
    uint32_t step; /* the cache_dir being loaded, or the shard being adopted */
    FILE *swap_state;
    cd_error load_error; /* the last, or CD_OK */
    bool is_listed;      /* every store has been read from its swap.state */
    uint64_t listed_ms;  /* if so, what store.log says before this is known */
    bool is_this_run;    /* the lines have reached the start of the Squid that is running */

    uint64_t plain_lines; /* in a row that lack the details of our format */
    squid_icp_tally icp;
} squid_feed;

/* What Squid has is added before this returns. NULL when out of memory. */
squid_feed *squid_feed_start(const plugin_host *host, const squid_settings *settings);
/* Does a slice of work, and says whether more remains. */
bool squid_feed_poll(squid_feed *f);
void squid_feed_stop(squid_feed *f);

/* In doctor.c. The first adds to an object. */
void squid_feed_status(const squid_feed *f, json_t *status);
void squid_feed_diagnose(const squid_feed *f, json_t *findings);

#endif
