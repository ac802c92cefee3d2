#include "plugin/squid/store/reconcile.h"

enum {
    IDLE_TIMEOUT_MS = 1000,
    MAX_REPEATS = 2,
    VARY_MARKER_TTL_S = 100000,
    ROUTINE_MS = 60000,    /* between reconciliations of a full cache that shows no drift */
    TOLERATED_ONE_IN = 32, /* the model may be wrong about one object in this many */
    MIN_TO_INFER = 32,     /* listed objects needed to infer the size of Squid's hash table */
};

static uint32_t hash_of(const cd_key *key)
{
    return __builtin_bswap32((uint32_t)(cd_key_half(key, 0) >> 32));
}

static uint32_t low_bits(uint32_t hash, unsigned count)
{
    return hash & (uint32_t)((UINT64_C(1) << count) - 1);
}

/*
 * Squid 5 never sends the last few kilobytes of the list. It does list its hash table in bucket
 * order, and a bucket is some number of the hash's low bits. So the list is complete for every
 * bucket before that of the last key received.
 */
static bool was_covered(const void *list, const cd_key *key)
{
    const squid_reconciler *r = list;
    if (r->is_complete || r->list_count < MIN_TO_INFER || r->disorders == UINT32_MAX)
        return r->is_complete;
    const unsigned bits = 32 - (unsigned)__builtin_clz(~r->disorders);
    return low_bits(hash_of(key), bits) < low_bits(r->last_hash, bits);
}

static void begin_item(squid_reconciler *r, slice hex)
{
    r->item = (listed_object){.is_shareable = true};
    if (!cd_key_from_hex(hex.at, hex.len, &r->item.key))
        return;
    const uint32_t hash = hash_of(&r->item.key);
    for (unsigned bits = 1; bits <= 32; bits++)
        if (low_bits(hash, bits) < low_bits(r->last_hash, bits))
            r->disorders |= UINT32_C(1) << (bits - 1);
    r->last_hash = hash;
    r->list_count++;
}

/* "LV:1 LU:2 LM:3 EX:-1" */
static squid_times parse_times(slice line)
{
    int64_t field[4];
    for (size_t i = 0; i < COUNT_OF(field); i++) {
        slice word = slice_word(&line);
        slice_until(&word, ':');
        field[i] = squid_parse_seconds(word);
    }
    return (squid_times){.timestamp = field[0], .modified = field[2], .expires = field[3]};
}

static uint32_t listed_expiry(const squid_reconciler *r, slice url)
{
    if (squid_store_excludes(r->store, url))
        return 0;
    return squid_expiry(r->store->conf, r->item.times, url);
}

/*
 * An expiry from the logs is kept where the list says less: a Vary marker's is not that of its
 * variants, and refresh_pattern matches a Store-ID that the list does not show.
 */
static void end_item(squid_reconciler *r, slice size)
{
    const listed_object *item = &r->item;
    uint64_t bytes;
    const bool has_size = slice_to_uint(size, 10, &bytes);
    if (!item->is_cached || !has_size)
        return;
    const bool was_known = squid_store_has(r->store, &item->key);
    const bool is_exact = item->times.expires >= 0 &&
                          item->times.expires - item->times.timestamp != VARY_MARKER_TTL_S &&
                          !r->store->conf->patterns.has_overrides;
    squid_memory_confirm(r->store->memory, &item->key, bytes, false);
    const cd_entry *advertised = squid_store_advertised(r->store, &item->key);
    if (advertised && advertised->expires == item->expires)
        return; /* to add it again would lose its age */
    if (item->is_shareable && (is_exact || !was_known) && squid_store_has(r->store, &item->key))
        squid_store_advertise(r->store, &item->key, item->expires);
}

void squid_reconciler_read(void *reconciler, slice line)
{
    squid_reconciler *r = reconciler;
    listed_object *item = &r->item;
    r->list_bytes += line.len + 2;
    slice rest = line;
    const slice word = slice_word(&rest);
    if (slice_is(word, "KEY"))
        begin_item(r, slice_word(&rest));
    else if (slice_is(word, "STORE_OK"))
        item->is_cached = slice_is(slice_word(&rest), "IN_MEMORY");
    else if (slice_starts(word, "LV:"))
        item->times = parse_times(line);
    else if (slice_is(word, "GET"))
        item->expires = listed_expiry(r, slice_trim(rest));
    else if (slice_is(word, "inmem_hi:"))
        end_item(r, slice_word(&rest));
    else if (slice_is(word, "vary_headers:") || slice_has(word, "REVALIDATE_ALWAYS") ||
             slice_has(word, "PRIVATE") || slice_has(word, "NEGCACHED"))
        item->is_shareable = false;
}

static void on_end(void *context, unsigned status, int error)
{
    squid_reconciler *r = context;
    r->running = NULL;
    r->ended_ms = uv_now(r->store->host->loop);
    r->sweeping = status == 200;
    r->is_complete = !error;
}

bool squid_reconciler_poll(squid_reconciler *r)
{
    if (!r->sweeping)
        return false;
    if (squid_memory_sweep(r->store->memory, was_covered, r))
        return true;
    const size_t before = squid_memory_count(r->store->memory);
    squid_memory_make_room(r->store->memory, r->list_bytes < SQUID_MAX_MEMORY_OBJECT_BYTES
                                                 ? r->list_bytes
                                                 : SQUID_MAX_MEMORY_OBJECT_BYTES);
    r->displaced = before - squid_memory_count(r->store->memory);
    r->is_due = r->repeats < MAX_REPEATS && r->displaced > before / TOLERATED_ONE_IN;
    r->completed++;
    r->sweeping = false;
    return false;
}

static uint64_t unwritten(const squid_store *store)
{
    return store->fetched > store->written ? store->fetched - store->written : 0;
}

/* With a cache_dir, the list is worth its cost only if many objects never reached the disk. */
static bool is_worthwhile(const squid_reconciler *r)
{
    const squid_store *store = r->store;
    const size_t advertised = cd_keyset_count(store->host->keys(store->host->node));
    return store->dir_count == 0 || unwritten(store) > r->unwritten + advertised / TOLERATED_ONE_IN;
}

/* Squid counted `real` objects at some moment between the model's count `before` and now. */
static bool has_drifted(const squid_reconciler *r, uint64_t real, size_t before, uint64_t now_ms)
{
    const squid_store *store = r->store;
    const size_t after = squid_memory_count(store->memory);
    const uint64_t tolerated = real / TOLERATED_ONE_IN;
    return store->corrections - r->corrections > tolerated ||
           (before > real + tolerated && after > real + tolerated) ||
           (before + tolerated < real && after + tolerated < real) ||
           (squid_memory_guesses(store->memory) > r->guesses && now_ms - r->ended_ms >= ROUTINE_MS);
}

void squid_reconciler_check(squid_reconciler *r, squid_store *store, const squid_address *manager,
                            const squid_layout *layout, size_t count_when_asked)
{
    const uint64_t now_ms = uv_now(store->host->loop);
    if (!r->store)
        *r = (squid_reconciler){.store = store, .started_ms = now_ms, .ended_ms = now_ms};
    const bool is_idle = r->fetched == store->fetched;
    r->fetched = store->fetched;
    if (r->running || r->sweeping)
        return;

    /*
     * The list itself evicts much of a small cache. If Squid has fetched nothing since, that space
     * is still free, so a second list evicts nothing and is accurate.
     */
    const bool drifted =
        is_worthwhile(r) && has_drifted(r, layout->memory_objects, count_when_asked, now_ms);
    const bool was_disturbed =
        r->repeats < MAX_REPEATS && r->displaced > layout->memory_objects / TOLERATED_ONE_IN;
    r->is_due = drifted || was_disturbed;
    if (!drifted && !(was_disturbed && is_idle))
        return;
    if (now_ms - r->ended_ms < r->ended_ms - r->started_ms)
        return; /* Squid should spend at most half of its time listing */
    *r = (squid_reconciler){.store = store,
                            .completed = r->completed,
                            .repeats = drifted ? 0 : r->repeats + 1,
                            .fetched = r->fetched,
                            .started_ms = now_ms,
                            .ended_ms = now_ms,
                            .corrections = store->corrections,
                            .unwritten = unwritten(store),
                            .guesses = squid_memory_guesses(store->memory)};
    squid_memory_begin_reconcile(store->memory);
    const http_fetch_options options = {.idle_timeout_ms = IDLE_TIMEOUT_MS,
                                        .on_line = squid_reconciler_read,
                                        .on_end = on_end,
                                        .context = r};
    r->running = squid_manager_fetch(store->host->loop, manager, "vm_objects", options);
}

void squid_reconciler_stop(squid_reconciler *r)
{
    http_fetch_cancel(r->running);
    *r = (squid_reconciler){0};
}
