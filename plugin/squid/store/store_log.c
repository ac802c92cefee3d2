#include "plugin/squid/store/store_log.h"

#include "plugin/squid/store/freshness.h"

enum { TIME, ACTION, DIRECTORY, FILE_NUMBER, KEY, STATUS, DATE, MODIFIED, EXPIRES, FIELDS };

enum { METADATA_BYTES = 94 }; /* what Squid writes before an object, apart from its URL */
enum { SAME_FETCH_MS = 10000 };

/* A content type may hold spaces, so what follows it is found from the method. */
static bool parse_get(slice rest, uint64_t *body_bytes, slice *url)
{
    const char *method = memmem(rest.at, rest.len, " GET ", 5);
    if (!method)
        return false;
    const char *slash = memrchr(rest.at, '/', (size_t)(method - rest.at));
    const slice size = {slash ? slash + 1 : method, slash ? (size_t)(method - slash - 1) : 0};
    if (!slice_to_uint(size, 10, body_bytes))
        *body_bytes = 0;
    *url = slice_from(rest, (size_t)(method - rest.at) + 5);
    return true;
}

/*
 * A Vary marker is written before its variant has arrived. And to advertise a leased object would
 * end the lease without the copy's age, which a sibling needs after a purge.
 */
static bool awaits_access_log(const squid_recent *recent, slice rest)
{
    return recent->is_leased || slice_has(rest, " x-squid-internal/vary ");
}

static void on_written(squid_store *store, squid_file file, const cd_key *key,
                       const slice field[FIELDS], slice rest)
{
    uint64_t body_bytes = 0;
    slice url = {rest.at, 0};
    const bool is_get = parse_get(rest, &body_bytes, &url);
    const uint64_t time_ms = squid_log_time_ms(field[TIME]);
    const squid_times times = squid_times_of(
        (int64_t)(time_ms / 1000), squid_parse_seconds(field[DATE]),
        squid_parse_seconds(field[EXPIRES]), squid_parse_seconds(field[MODIFIED]), 0);
    const bool is_shared = is_get && !squid_store_excludes(store, url); /* others only use space */
    uint32_t expires = is_shared ? squid_expiry(store->conf, times, url) : 0;

    squid_recent *recent = squid_store_recent(store, key);
    recent->written_ms = time_ms;
    store->written += is_get;
    const bool was_logged = recent->awaits_write && recent->fetched_ms + SAME_FETCH_MS > time_ms;
    recent->awaits_write = false;
    recent->awaits_request = !was_logged;
    if (was_logged) {
        expires = recent->expires;
        store->written_as_fetched++;
    } else if (store->fetched > 0 && awaits_access_log(recent, rest)) {
        expires = 0;
    }
    squid_store_put(store, file, key, METADATA_BYTES + url.len + store->header_bytes + body_bytes,
                    expires);
}

/* Within the millisecond of a fetch, a release is of the copy that it replaced. */
static void on_released(squid_store *store, const cd_key *key, uint64_t time_ms)
{
    for (uint32_t dir = 0; dir < store->dir_count; dir++)
        squid_slots_drop(store->rocks[dir], key);
    const squid_recent *recent = &store->recent[cd_key_half(key, 1) % SQUID_RECENT_COUNT];
    if (!cd_key_equal(&recent->key, key) || recent->fetched_ms < time_ms)
        squid_store_forget(store, key);
}

static bool parse_file(slice directory, uint64_t number, squid_file *out)
{
    uint64_t dir;
    if (!slice_to_uint(directory, 10, &dir))
        return false;
    *out = (squid_file){(uint32_t)dir, (uint32_t)number};
    return dir <= UINT32_MAX && number <= UINT32_MAX && squid_file_is_valid(*out);
}

bool squid_store_log_line(squid_store *store, slice line)
{
    slice field[FIELDS];
    for (size_t i = 0; i < FIELDS; i++)
        field[i] = slice_word(&line);
    cd_key key;
    if (!cd_key_from_hex(field[KEY].at, field[KEY].len, &key))
        return false;
    uint64_t number;
    if (!slice_to_uint(field[FILE_NUMBER], 16, &number))
        return false;

    const bool on_disk = !slice_is(field[DIRECTORY], "-1") && number != UINT32_MAX;
    if (on_disk) {
        squid_file file;
        if (!parse_file(field[DIRECTORY], number, &file))
            return false;
        if (slice_is(field[ACTION], "SWAPOUT"))
            on_written(store, file, &key, field, line);
        else
            squid_store_release(store, file);
    }
    if (slice_is(field[ACTION], "RELEASE"))
        on_released(store, &key, squid_log_time_ms(field[TIME]));
    for (uint32_t i = 0; slice_is(field[ACTION], "SO_FAIL") && i < store->dir_count; i++)
        squid_slots_saw_write_failure(store->rocks[i], &key); /* it may still be in memory */
    return true;
}
