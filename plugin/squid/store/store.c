#include "plugin/squid/store/store.h"

#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/util/clock.h"

enum { MAX_DATES = 1 << 16 };
enum { DEFAULT_CACHE_MEM_BYTES = 256 << 20, USUAL_HEADER_BYTES = 300 };

bool squid_store_has(const squid_store *store, const cd_key *key)
{
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        if (squid_slots_has(store->rocks[dir], key))
            return true;
    return squid_files_has(store->files, key) || squid_memory_has(store->memory, key) ||
           squid_slots_has(store->shared_memory, key);
}

const cd_entry *squid_store_advertised(const squid_store *store, const cd_key *key)
{
    return cd_keyset_find(store->host->keys(store->host->node), key);
}

bool squid_store_has_stale(const squid_store *store, const cd_key *key)
{
    if (!squid_store_has(store, key))
        return false;
    const cd_entry *advertised = squid_store_advertised(store, key);
    return !advertised || advertised->expires <= clock_unix_s();
}

bool squid_store_excludes(const squid_store *store, slice url)
{
    return (store->conf->bumps_tls || store->saw_bumped) && slice_starts(url, "https:");
}

void squid_store_note_fetch(squid_store *store, const cd_key *key, slice url, cd_fetch_id fetch,
                            bool is_new)
{
    squid_recent *recent = squid_store_recent(store, key);
    free(recent->url);
    recent->url = strndup(url.at, url.len);
    recent->fetch = fetch;
    recent->is_new = is_new;
}

typedef struct dated_copy {
    cd_lru_entry entry;
    cd_fetch_id fetch;
} dated_copy;

cd_fetch_id squid_store_date(const squid_store *store, const cd_key *key)
{
    const dated_copy *known = cd_lru_find(&store->dates, cd_shorten(key));
    return known ? known->fetch : (cd_fetch_id){0};
}

static void set_date(squid_store *store, const cd_key *key, cd_fetch_id fetch)
{
    dated_copy *known = cd_lru_use(&store->dates, cd_shorten(key), 0);
    if (known)
        known->fetch = fetch;
    cd_lru_trim(&store->dates, MAX_DATES);
}

/* An object is as old as its first variant, which a later one does not replace. */
static void report_fetched_copy(squid_store *store, squid_recent *recent, uint32_t expires)
{
    const plugin_host *host = store->host;
    const cd_key key = recent->key;
    char *url = recent->url;
    recent->url = NULL;
    cd_copy copy = {slice_of(""), slice_of(url), slice_of(""), recent->fetch, expires, expires};
    const bool is_new = recent->is_new;
    const bool has_others = squid_variants_has_several(store->variants, &key);
    set_date(store, &key, has_others ? squid_store_date(store, &key) : copy.fetch);
    const bool is_overtaken = is_new && host->stored(host->node, &key, &copy) != CD_NOT_COVERED;
    copy.fetch = squid_store_date(store, &key);
    if (is_overtaken && store->evict)
        store->evict(store->evict_context, copy.url);
    else if (!is_new || has_others)
        host->listed(host->node, &key, &copy);
    free(url);
}

static void report_copy(squid_store *store, const cd_key *key, uint32_t expires)
{
    const plugin_host *host = store->host;
    squid_recent *recent = &store->recent[cd_key_half(key, 1) % SQUID_RECENT_COUNT];
    const slice none = slice_of("");
    const cd_copy known = {none, none, none, squid_store_date(store, key), expires, expires};
    if (cd_key_equal(&recent->key, key) && recent->url)
        report_fetched_copy(store, recent, expires);
    else if (known.fetch.began > 0)
        host->listed(host->node, key, &known);
    else
        host->add(host->node, key, expires);
}

static void on_evicted(void *context, const cd_key *key)
{
    const squid_store *store = context;
    if (!squid_store_has(store, key))
        store->host->remove(store->host->node, key, CD_EVICTED);
}

static void on_restored(void *context, const cd_key *key, uint32_t expires)
{
    const plugin_host *host = ((squid_store *)context)->host;
    if (expires > clock_unix_s())
        host->add(host->node, key, expires);
}

static bool is_locked(const void *context, const cd_key *key)
{
    return squid_memory_has(((const squid_store *)context)->memory, key);
}

static bool add_models(squid_store *store, const squid_layout *layout)
{
    CD_ASSERT(layout->dir_count <= SQUID_MAX_DIRS);
    store->dir_count = layout->dir_count;
    for (uint32_t dir = 0; dir < layout->dir_count; dir++) {
        if (layout->dirs[dir].rock.entries == 0)
            continue;
        store->rocks[dir] = squid_slots_new(layout->dirs[dir].rock, &store->callbacks);
        if (!store->rocks[dir])
            return false;
    }
    if (layout->shared_memory.entries > 0)
        store->shared_memory = squid_slots_new(layout->shared_memory, &store->callbacks);
    else
        store->memory = squid_memory_new(layout->memory_bytes, uv_hrtime(), &store->callbacks);
    store->files = squid_files_new(uv_hrtime());
    store->variants = squid_variants_new(uv_hrtime());
    return store->files && store->variants && (store->shared_memory || store->memory);
}

squid_store *squid_store_new(const plugin_host *host, const site_conf *conf,
                             const squid_layout *layout)
{
    squid_store *store = calloc(1, sizeof *store);
    if (!store)
        return NULL;
    store->host = host;
    cd_lru_init(&store->dates, sizeof(dated_copy), uv_hrtime());
    store->conf = conf;
    store->callbacks = (model_callbacks){on_evicted, on_restored, is_locked, store};
    store->is_assumed = !layout;
    store->header_bytes = USUAL_HEADER_BYTES;
    const squid_layout assumed = {.memory_bytes = DEFAULT_CACHE_MEM_BYTES};
    if (add_models(store, layout ? layout : &assumed))
        return store;
    squid_store_free(store);
    return NULL;
}

void squid_store_free(squid_store *store)
{
    if (!store)
        return;
    cd_lru_free(&store->dates);
    squid_files_free(store->files);
    squid_variants_free(store->variants);
    for (size_t dir = 0; dir < SQUID_MAX_DIRS; dir++)
        squid_slots_free(store->rocks[dir]);
    squid_slots_free(store->shared_memory);
    squid_memory_free(store->memory);
    for (size_t i = 0; i < SQUID_RECENT_COUNT; i++)
        free(store->recent[i].url);
    free(store);
}

void squid_store_advertise(squid_store *store, const cd_key *key, uint32_t expires)
{
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        squid_slots_set_expiry(store->rocks[dir], key, expires);
    squid_slots_set_expiry(store->shared_memory, key, expires);
    if (expires > clock_unix_s())
        report_copy(store, key, expires);
    else
        store->host->remove(store->host->node, key, CD_EXPIRED);
}

void squid_store_forget(squid_store *store, const cd_key *key)
{
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        squid_slots_drop(store->rocks[dir], key);
    squid_slots_drop(store->shared_memory, key);
    squid_memory_drop(store->memory, key);
    if (squid_store_advertised(store, key))
        on_evicted(store, key); /* a key from the state directory may be in no model */
}

static void blank(squid_recent *recent, const cd_key *key)
{
    free(recent->url);
    *recent = (squid_recent){.key = *key};
}

squid_recent *squid_store_recent(squid_store *store, const cd_key *key)
{
    squid_recent *recent = &store->recent[cd_key_half(key, 1) % SQUID_RECENT_COUNT];
    if (!cd_key_equal(&recent->key, key))
        blank(recent, key);
    return recent;
}

void squid_store_purge(squid_store *store, const cd_key *key)
{
    squid_store_forget(store, key);
    blank(squid_store_recent(store, key), key);
}

static bool always(const void *list, const cd_key *key)
{
    (void)list, (void)key;
    return true;
}

/* store.log has shown a cache_dir, so the assumed memory-only layout was wrong. */
static void stop_assuming_memory(squid_store *store)
{
    squid_memory_begin_reconcile(store->memory);
    while (squid_memory_sweep(store->memory, always, NULL))
        continue;
    squid_memory_free(store->memory);
    store->memory = NULL;
}

void squid_store_release(squid_store *store, squid_file file)
{
    cd_key key;
    if (store->rocks[file.dir])
        squid_slots_drop_entry(store->rocks[file.dir], file.number);
    else if (squid_files_release(store->files, file, &key))
        squid_store_forget(store, &key); /* a release takes the copy in memory too */
}

void squid_store_put(squid_store *store, squid_file file, const cd_key *key, uint64_t bytes,
                     uint32_t expires)
{
    CD_ASSERT(squid_file_is_valid(file));
    store->written_dirs |= UINT64_C(1) << file.dir;
    if (store->is_assumed && store->memory)
        stop_assuming_memory(store);
    if (store->rocks[file.dir]) {
        squid_slots_put(store->rocks[file.dir], key, bytes, expires);
    } else {
        squid_store_release(store, file); /* in case we missed the release of what was there */
        squid_files_put(store->files, file, key);
    }
    if (squid_store_has(store, key)) /* false if peerd ran out of memory */
        squid_store_advertise(store, key, expires);
}

static void collect(void *context, const cd_entry *entry)
{
    cd_buf_put(context, entry, sizeof *entry);
}

void squid_store_adopt(squid_store *store, unsigned shard, bool keep_all)
{
    const plugin_host *host = store->host;
    cd_buf entries = {0};
    cd_keyset_visit(host->keys(host->node), shard, collect, &entries);
    for (size_t at = 0; at < entries.len; at += sizeof(cd_entry)) {
        cd_entry e;
        memcpy(&e, entries.data + at, sizeof e);
        if (squid_store_has(store, &e.key))
            continue;
        bool adopted = false;
        for (uint32_t dir = 0; dir < store->dir_count && !adopted; dir++)
            if (store->rocks[dir])
                adopted = squid_slots_adopt(store->rocks[dir], &e.key, e.expires);
        if (adopted || keep_all)
            host->add(host->node, &e.key, e.expires);
    }
    cd_buf_free(&entries);
}
