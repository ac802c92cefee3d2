#include "plugin/squid/store/observe.h"

#include "digest/util/clock.h"
#include "digest/util/moment.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/store/freshness.h"

/* X-Cache, Via and the like, which the client gets but which are not stored. */
enum { ADDED_HEADER_BYTES = 130 };

/*
 * An object that Squid serves past its expiry is taken to stay fresh for as long again, up to this.
 * A sibling that is refused it fetches it twice, so a small error must not become a large one.
 */
enum { GRACE_S = 600 };

static uint64_t as_stored(uint64_t sent_bytes)
{
    return sent_bytes > ADDED_HEADER_BYTES ? sent_bytes - ADDED_HEADER_BYTES : 0;
}

/* An object that varies has a marker under its URL's key. Workers do not share such objects. */
static void offer_to_memory(squid_store *store, const squid_request *r, const cd_key *key)
{
    const uint64_t bytes = as_stored(r->sent_bytes);
    if (store->memory) {
        squid_memory_offer(store->memory, key, bytes + (r->vary.len > 0 ? SQUID_PAGE_BYTES : 0),
                           r->time_ms / 1000);
    } else if (store->shared_memory && r->vary.len == 0 && bytes <= SQUID_MAX_MEMORY_OBJECT_BYTES) {
        squid_slots_drop(store->shared_memory, key);
        squid_slots_put(store->shared_memory, key, bytes, 0);
    }
}

static void saw_in_memory(squid_store *store, const squid_request *r, const cd_key *key)
{
    if (store->memory)
        squid_memory_confirm(store->memory, key, as_stored(r->sent_bytes), true);
    squid_slots_saw_hit(store->shared_memory, key);
    if (store->shared_memory && !squid_slots_has(store->shared_memory, key))
        offer_to_memory(store, r, key);
}

/* Records a read from the rock store that has the key. False if none has it. */
static bool saw_read(squid_store *store, const cd_key *key)
{
    for (uint32_t dir = 0; dir < store->dir_count; dir++) {
        squid_slots_saw_hit(store->rocks[dir], key);
        if (squid_slots_has(store->rocks[dir], key))
            return true;
    }
    return false;
}

/* A key that predates the logs may be in any rock store, so it is assigned to the first. */
static void saw_on_disk(squid_store *store, const squid_request *r, const cd_key *key)
{
    if (squid_files_has(store->files, key))
        return;
    if (saw_read(store, key))
        return;
    for (uint32_t dir = 0; dir < store->dir_count; dir++) {
        if (store->rocks[dir]) {
            squid_slots_put(store->rocks[dir], key, as_stored(r->sent_bytes), 0);
            squid_slots_saw_hit(store->rocks[dir], key);
            return;
        }
    }
}

static uint32_t reply_expiry(const squid_store *store, const squid_request *r)
{
    return squid_store_excludes(store, r->url) ? 0 : squid_reply_expiry(store->conf, r);
}

static uint32_t guess_expiry(squid_store *store, const cd_key *key, uint64_t served_s)
{
    const cd_entry *advertised = squid_store_advertised(store, key);
    uint32_t known;
    if (advertised)
        known = advertised->expires;
    else
        known = squid_store_recent(store, key)->expires;
    if (known > served_s)
        return known;
    const uint64_t overdue_s = served_s - known;
    return (uint32_t)(served_s + (overdue_s < GRACE_S ? overdue_s : GRACE_S));
}

/* Squid served the object from its cache, with or without revalidating it. */
static void saw_present(squid_store *store, const squid_request *r, const cd_key *key,
                        bool this_run)
{
    const bool from_disk = slice_is(r->result, "TCP_HIT") && store->dir_count > 0;
    const bool from_memory = slice_is(r->result, "TCP_MEM_HIT") || store->dir_count == 0 ||
                             squid_memory_has(store->memory, key);
    const bool was_known = squid_store_has(store, key);
    if (from_disk) {
        saw_on_disk(store, r, key);
        if (this_run && r->status == 200)
            offer_to_memory(store, r, key);
    } else if (from_memory && this_run) {
        saw_in_memory(store, r, key);
    }
    store->corrections += !was_known;
    if (!squid_store_has(store, key) || squid_store_excludes(store, r->url))
        return;
    const uint64_t served_s = r->time_ms / 1000;
    const bool may_have_expired_since = served_s < (uint64_t)clock_unix_s();
    if (r->detailed)
        squid_store_advertise(store, key, reply_expiry(store, r));
    else if (!was_known || (!squid_store_advertised(store, key) && !may_have_expired_since))
        squid_store_advertise(store, key, guess_expiry(store, key, served_s));
}

/* Squid lacked what we advertise. `certainly` is false if it may have had another variant. */
static void saw_absent(squid_store *store, const squid_request *r, const cd_key *key,
                       bool certainly)
{
    if (!squid_store_advertised(store, key)) {
        if (certainly && !squid_store_has(store, key)) /* else it missed because it was stale */
            squid_slots_saw_miss(store->shared_memory, key);
        return;
    }
    const squid_recent *recent = squid_store_recent(store, key);
    const uint64_t newest_ms =
        recent->written_ms > recent->fetched_ms ? recent->written_ms : recent->fetched_ms;
    if (newest_ms + r->elapsed_ms + 1 >= r->time_ms)
        return; /* the object was stored while this request was in progress */
    if (!certainly) {
        store->host->remove(store->host->node, key, CD_EXPIRED); /* until it is next served */
        return;
    }
    store->corrections += !squid_files_has(store->files, key);
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        squid_slots_saw_miss(store->rocks[dir], key);
    squid_slots_saw_miss(store->shared_memory, key);
    squid_store_forget(store, key);
}

/* After a crash, the disk may have an older copy than the log shows. */
static void note_fetch(squid_store *store, const squid_request *r, const cd_key *key,
                       squid_line_age age)
{
    const plugin_host *host = store->host;
    cd_fetch_id fetch = {moment_of_unix_ms(r->time_ms - r->elapsed_ms)};
    if (age == LINE_OF_EARLIER_RUN || (age != LINE_NEW && !squid_went_upstream(r)))
        return;
    if (!squid_went_upstream(r))
        fetch = host->sibling_fetch(host->node, key);
    cd_buf room = {0};
    squid_store_note_fetch(store, key, squid_decode(r->url, &room), fetch, age == LINE_NEW);
    cd_buf_free(&room);
}

static void saw_fetched(squid_store *store, const squid_request *r, const cd_key *key,
                        bool this_run)
{
    squid_recent *recent = squid_store_recent(store, key);
    store->written_as_fetched += recent->awaits_request;
    store->fetched++;
    recent->awaits_write = !recent->awaits_request;
    recent->awaits_request = false;
    recent->fetched_ms = r->time_ms;
    recent->expires = reply_expiry(store, r);
    store->header_bytes = (15 * store->header_bytes + as_stored(r->header_bytes) + 8) / 16;
    if (r->vary.len > 0)
        squid_variants_add(store->variants, key, r, recent->expires);
    if (this_run)
        offer_to_memory(store, r, key);
    if (squid_store_has(store, key))
        squid_store_advertise(store, key, recent->expires);
}

/* The client left, but only after Squid had written the whole object. */
static bool was_written_before_abort(squid_store *store, const squid_request *r, const cd_key *key)
{
    if (!slice_is(r->result, "TCP_MISS_ABORTED") || !r->detailed || r->vary.len > 0)
        return false;
    return squid_store_recent(store, key)->written_ms + r->elapsed_ms >= r->time_ms;
}

/* An only-if-cached request got a 504. It is logged as a hit if the copy was there, but stale. */
static bool is_refusal_of_every_variant(const squid_store *store, const squid_request *r,
                                        const cd_key *key)
{
    if (r->status != 504 || !slice_is(r->hierarchy, "HIER_NONE"))
        return false;
    if (squid_variants_has(store->variants, key))
        return false;
    return slice_has(r->result, "_HIT") || !squid_files_has(store->files, key);
}

void squid_store_observe(squid_store *store, const squid_request *r, const cd_key *key,
                         squid_line_age age)
{
    const bool this_run = age != LINE_OF_EARLIER_RUN;
    if (!r->detailed && !slice_is(r->hierarchy, "HIER_NONE"))
        return;
    if (squid_is_hit(r) || slice_is(r->result, "TCP_REFRESH_UNMODIFIED")) {
        if (squid_went_upstream(r))
            note_fetch(store, r, key, age);
        saw_present(store, r, key, this_run);
    } else if (slice_is(r->result, "UDP_HIT")) {
        if (squid_memory_has(store->memory, key))
            squid_memory_confirm(store->memory, key, 0, true);
        else if (!squid_slots_has(store->shared_memory, key))
            saw_read(store, key);
    } else if (slice_is(r->result, "UDP_MISS")) {
        saw_absent(store, r, key, true);
    } else if (slice_starts(r->result, "TCP_") && !squid_restricts_reuse(r)) {
        if (is_refusal_of_every_variant(store, r, key))
            saw_absent(store, r, key, false);
        else if (slice_is(r->result, "TCP_MISS") && !slice_has(r->hierarchy, "HIER_NONE") &&
                 r->vary.len == 0 && r->status == 200)
            saw_absent(store, r, key, true);
    }
    if (squid_was_stored(store->conf, r) || was_written_before_abort(store, r, key)) {
        note_fetch(store, r, key, age);
        saw_fetched(store, r, key, this_run);
    }
    if (r->detailed)
        squid_store_recent(store, key)->is_leased = false;
}
