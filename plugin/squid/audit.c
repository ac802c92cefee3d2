#include "plugin/squid/audit.h"

enum {
    SILENCE_MS = 1000,
    MAX_REPEATS = 2,
    MARKER_LIFE_S = 100000,
    ROUTINE_MS = 60000,    /* between audits of a full cache that shows no fault */
    TOLERATED_ONE_IN = 32, /* objects that may be known to be wrong */
    MIN_TO_INFER = 32,     /* objects, for their order to mean something */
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
 * Squid 5 never sends the last few kilobytes of the list. But it goes through its hash table in
 * order, by some number of low bits, so what did come is the whole truth up to the last bucket.
 */
static bool was_covered(const void *list, const cd_key *key)
{
    const squid_audit *a = list;
    if (a->is_whole || a->list_count < MIN_TO_INFER || a->disorders == UINT32_MAX)
        return a->is_whole;
    const unsigned bits = 32 - (unsigned)__builtin_clz(~a->disorders);
    return low_bits(hash_of(key), bits) < low_bits(a->last_hash, bits);
}

static void begin_item(squid_audit *a, slice hex)
{
    a->item = (audit_item){.is_shareable = true};
    if (!cd_key_from_hex(hex.at, hex.len, &a->item.key))
        return;
    const uint32_t hash = hash_of(&a->item.key);
    for (unsigned bits = 1; bits <= 32; bits++)
        if (low_bits(hash, bits) < low_bits(a->last_hash, bits))
            a->disorders |= UINT32_C(1) << (bits - 1);
    a->last_hash = hash;
    a->list_count++;
}

/* "LV:1 LU:2 LM:3 EX:-1" */
static squid_times parse_times(slice line)
{
    int64_t field[4];
    for (size_t i = 0; i < COUNT_OF(field); i++) {
        slice word = slice_word(&line);
        slice_until(&word, ':');
        uint64_t value;
        field[i] = slice_to_uint(word, 10, &value) && value <= UINT32_MAX ? (int64_t)value : -1;
    }
    return (squid_times){.made = field[0], .modified = field[2], .expires = field[3]};
}

/* A Vary marker's expiry says nothing of its variants, so what we know of one is better. */
static void end_item(squid_audit *a, slice size)
{
    const audit_item *item = &a->item;
    uint64_t bytes;
    if (!item->is_cached || !slice_to_uint(size, 10, &bytes))
        return;
    const bool was_known = squid_store_has(a->store, &item->key);
    const bool is_exact =
        item->times.expires >= 0 && item->times.expires - item->times.made != MARKER_LIFE_S;
    squid_memory_confirm(a->store->memory, &item->key, bytes, false);
    if (item->is_shareable && (is_exact || !was_known) && squid_store_has(a->store, &item->key))
        squid_store_advertise(a->store, &item->key, item->expires);
}

void squid_audit_read(void *audit, slice line)
{
    squid_audit *a = audit;
    audit_item *item = &a->item;
    a->list_bytes += line.len + 2;
    slice rest = line;
    const slice word = slice_word(&rest);
    if (slice_is(word, "KEY"))
        begin_item(a, slice_word(&rest));
    else if (slice_is(word, "STORE_OK"))
        item->is_cached = slice_is(slice_word(&rest), "IN_MEMORY");
    else if (slice_starts(word, "LV:"))
        item->times = parse_times(line);
    else if (slice_is(word, "GET"))
        item->expires = squid_expiry(item->times, rest);
    else if (slice_is(word, "inmem_hi:"))
        end_item(a, slice_word(&rest));
    else if (slice_is(word, "vary_headers:") || slice_has(word, "REVALIDATE_ALWAYS") ||
             slice_has(word, "PRIVATE") || slice_has(word, "NEGCACHED"))
        item->is_shareable = false;
}

static void on_end(void *context, unsigned status, int error)
{
    squid_audit *a = context;
    a->running = NULL;
    a->ended_ms = uv_now(a->store->host->loop);
    a->sweeping = status == 200;
    a->is_whole = !error;
}

bool squid_audit_poll(squid_audit *a)
{
    if (!a->sweeping || squid_memory_sweep(a->store->memory, was_covered, a))
        return a->sweeping;
    const size_t before = squid_memory_count(a->store->memory);
    squid_memory_make_room(a->store->memory, a->list_bytes < SQUID_MAX_MEMORY_OBJECT_BYTES
                                                 ? a->list_bytes
                                                 : SQUID_MAX_MEMORY_OBJECT_BYTES);
    a->displaced = before - squid_memory_count(a->store->memory);
    a->is_due = a->repeats < MAX_REPEATS && a->displaced > before / TOLERATED_ONE_IN;
    a->completed++;
    return a->sweeping = false;
}

static uint64_t unwritten(const squid_store *store)
{
    return store->fetched > store->written ? store->fetched - store->written : 0;
}

/* Beside a disk, memory matters only for what never reached the disk, and the list is long. */
static bool matters(const squid_audit *a)
{
    const squid_store *store = a->store;
    const size_t advertised = cd_keyset_count(store->host->keys(store->host->node));
    return store->dir_count == 0 || unwritten(store) > a->unwritten + advertised / TOLERATED_ONE_IN;
}

/* Squid counted its objects at some moment between our two counts. */
static bool is_in_doubt(const squid_audit *a, uint64_t real, size_t before, uint64_t now_ms)
{
    const squid_store *store = a->store;
    const size_t after = squid_memory_count(store->memory);
    const uint64_t tolerated = real / TOLERATED_ONE_IN;
    return store->corrections - a->corrections > tolerated ||
           (before > real + tolerated && after > real + tolerated) ||
           (before + tolerated < real && after + tolerated < real) ||
           (squid_memory_guesses(store->memory) > a->guesses && now_ms - a->ended_ms >= ROUTINE_MS);
}

void squid_audit_consider(squid_audit *a, squid_store *store, const squid_address *manager,
                          const squid_layout *layout, size_t count_when_asked)
{
    const uint64_t now_ms = uv_now(store->host->loop);
    if (!a->store)
        *a = (squid_audit){.store = store, .started_ms = now_ms, .ended_ms = now_ms};
    const bool is_quiet = a->fetched == store->fetched;
    a->fetched = store->fetched;
    if (a->running || a->sweeping)
        return;

    /* A small cache is upset by the audit itself. In a lull, the next finds the room still free. */
    const bool in_doubt =
        matters(a) && is_in_doubt(a, layout->memory_objects, count_when_asked, now_ms);
    const bool was_upset =
        a->repeats < MAX_REPEATS && a->displaced > layout->memory_objects / TOLERATED_ONE_IN;
    a->is_due = in_doubt || was_upset;
    if (!(in_doubt || (was_upset && is_quiet)) ||
        now_ms - a->ended_ms < a->ended_ms - a->started_ms)
        return;
    *a = (squid_audit){.store = store,
                       .completed = a->completed,
                       .repeats = in_doubt ? 0 : a->repeats + 1,
                       .fetched = a->fetched,
                       .started_ms = now_ms,
                       .ended_ms = now_ms,
                       .corrections = store->corrections,
                       .unwritten = unwritten(store),
                       .guesses = squid_memory_guesses(store->memory)};
    squid_memory_begin_audit(store->memory);
    const fetch_plan plan = {&manager->from,
                             &manager->to,
                             SQUID_MANAGER_REQUEST("vm_objects"),
                             SILENCE_MS,
                             squid_audit_read,
                             on_end,
                             a};
    a->running = fetch_start(store->host->loop, &plan);
}

void squid_audit_stop(squid_audit *a)
{
    fetch_cancel(a->running);
    *a = (squid_audit){0};
}
