/* What Squid has, in all of its stores together. A key is advertised while any has it fresh. */
#ifndef PLUGIN_SQUID_STORE_STORE_H
#define PLUGIN_SQUID_STORE_STORE_H

#include "digest/core/lru.h"
#include "plugin/api/plugin.h"
#include "plugin/squid/site/site_conf.h"
#include "plugin/squid/store/manager.h"
#include "plugin/squid/store/memory.h"
#include "plugin/squid/store/variants.h"

/* What the two logs last recorded for a key. Either may be the first to show a new object. */
typedef struct squid_recent {
    cd_key key;
    uint64_t fetched_ms; /* by the access log, which knows the expiry better */
    cd_fetch_id fetch;
    char *url;           /* while the daemon is yet to be told of that fetch; otherwise NULL */
    bool is_new;         /* that fetch is not from the log's history */
    uint64_t written_ms; /* by store.log */
    uint32_t expires;
    bool awaits_write;   /* store.log is yet to show that fetch, if it ever will */
    bool awaits_request; /* the access log is yet to show that write */
    bool is_leased; /* this node has taken its lease, and the access log is yet to show the fetch */
} squid_recent;

enum { SQUID_RECENT_COUNT = 4096 };

/* Only store.c, store_log.c and observe.c change it. */
typedef struct squid_store {
    const plugin_host *host;
    const site_conf *conf;
    model_callbacks callbacks;
    bool is_assumed; /* the cache manager has not reported the layout */
    bool saw_bumped; /* the log has shown a decrypted request */

    /* Each model is NULL if Squid has no such store. */
    squid_files *files;
    squid_slots *rocks[SQUID_MAX_DIRS];
    uint32_t dir_count;
    squid_slots *shared_memory;
    squid_memory *memory;

    squid_variants *variants;
    cd_lru dates; /* of the objects that were fetched last */

    /* Optional: removes a copy whose fetch a purge has overtaken. */
    void (*evict)(void *context, slice url);
    void *evict_context;

    uint64_t written_dirs;       /* a bit for each cache_dir that has been written to */
    uint64_t header_bytes;       /* of a stored response, on average */
    uint64_t corrections;        /* requests that proved a model wrong */
    uint64_t fetched;            /* new objects, by the access log */
    uint64_t written;            /* and by store.log */
    uint64_t written_as_fetched; /* under the key that we make of the URL */
    squid_recent recent[SQUID_RECENT_COUNT];
} squid_store;

/*
 * Without a layout, it is Squid's default until store.log shows a file. `conf` must outlive it.
 * NULL when out of memory.
 */
squid_store *squid_store_new(const plugin_host *host, const site_conf *conf,
                             const squid_layout *layout);
void squid_store_free(squid_store *store);

bool squid_store_has(const squid_store *store, const cd_key *key);
/* The key's entry among those that this node advertises, or NULL. */
const cd_entry *squid_store_advertised(const squid_store *store, const cd_key *key);
/* Squid has a copy that it would revalidate, which it does only at the origin. */
bool squid_store_has_stale(const squid_store *store, const cd_key *key);
/* Squid asks no sibling for what it decrypts, so on such a site no https object is advertised. */
bool squid_store_excludes(const squid_store *store, slice url);
/* Notes a fetch, of which the daemon is told when the key is next advertised. */
void squid_store_note_fetch(squid_store *store, const cd_key *key, slice url, cd_fetch_id fetch,
                            bool is_new);
/* The fetch that Squid's copy is no older than, or all zeros. */
cd_fetch_id squid_store_date(const squid_store *store, const cd_key *key);
/* Advertises a key until `expires`, or withdraws it if that time has passed. */
void squid_store_advertise(squid_store *store, const cd_key *key, uint32_t expires);
/* Takes it out of every model. */
void squid_store_forget(squid_store *store, const cd_key *key);
/* The same after a purge: nothing that the logs said of the old copy applies to the next. */
void squid_store_purge(squid_store *store, const cd_key *key);
/* The key's record in a direct-mapped cache. It starts blank if it displaces another key's. */
squid_recent *squid_store_recent(squid_store *store, const cd_key *key);

/* `file` must be valid. `bytes` counts only in a rock store. */
void squid_store_put(squid_store *store, squid_file file, const cd_key *key, uint64_t bytes,
                     uint32_t expires);
void squid_store_release(squid_store *store, squid_file file);

/*
 * For one shard's advertised keys that the logs' history did not explain: gives each to a rock
 * store that can have it, and adds it again. With `keep_all`, adds the others again too.
 */
void squid_store_adopt(squid_store *store, unsigned shard, bool keep_all);

#endif
