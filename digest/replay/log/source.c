#include "digest/replay/log/source.h"

#include <inttypes.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/replay/log/detect.h"
#include "digest/replay/log/fields/field_set.h"
#include "digest/replay/log/reading.h"

enum { NOT_MODIFIED = 304, CLIENT_CLOSED_NGINX = 499, CLIENT_CLOSED_AWS = 460 };

bool source_open(source *s, const char *path, uint16_t index, const trace_settings *settings,
                 cd_error *err)
{
    s->name = lines_name_of(path);
    s->index = index;
    s->slice_bytes = settings->slice_bytes;
    return reader_open(&s->reader, path, settings, err) && detect_format(&s->reader, settings, err);
}

void source_close(source *s)
{
    reader_close(&s->reader);
    cd_buf_free(&s->url);
    reorder_free(&s->reorder);
}

static bool is_cached_status(uint16_t status)
{
    static const uint16_t cached[] = {200, 203, 206, 300, 301, 304, 308, 404, 410};
    for (size_t i = 0; i < COUNT_OF(cached); i++)
        if (status == cached[i])
            return true;
    return false;
}

/* Why a log's record is not a request, or SKIP_REASONS if it is one. */
static skip_reason reason_to_skip(const record *rec, const file_traits *traits)
{
    if (rec->method.len > 0 && !slice_is_anycase(rec->method, "get"))
        return slice_is_anycase(rec->method, "connect") ? SKIP_TUNNEL : SKIP_METHOD;
    if (!rec->has_status && traits->has_statuses)
        return SKIP_OTHER_RECORD;
    if (rec->has_status && !is_cached_status(rec->status))
        return rec->status == 0 || rec->status == CLIENT_CLOSED_NGINX ||
                       rec->status == CLIENT_CLOSED_AWS
                   ? SKIP_ABORTED
                   : SKIP_STATUS;
    if (rec->object.len == 0 || slice_is(rec->object, "-") ||
        (traits->has_times && !rec->has_time) || (traits->has_methods && rec->method.len == 0))
        return SKIP_MALFORMED;
    return SKIP_REASONS;
}

/* Reads on to the next record that is a request. Returns as reader_next() does. */
static inline bool next_record(source *s, bool from_log, cd_error *err)
{
    static const skip_reason reasons[] = {[LINE_WRITE] = SKIP_WRITE,
                                          [LINE_OTHER] = SKIP_OTHER_RECORD,
                                          [LINE_MALFORMED] = SKIP_MALFORMED};
    const file_traits *traits = &s->reader.traits;
    line_kind kind;
    while (reader_next(&s->reader, &s->record, &kind, err)) {
        if (kind == LINE_RECORD && !from_log)
            return true;
        if (kind == LINE_HEADER)
            continue;
        if (kind == LINE_RECORD)
            s->counters.skips[SKIP_MALFORMED].count -= s->record.joined_lines;
        const skip_reason reason =
            kind == LINE_RECORD ? reason_to_skip(&s->record, traits) : reasons[kind];
        if (reason == SKIP_REASONS)
            return true;
        if (s->counters.skips[reason].count++ == 0)
            s->counters.skips[reason] = (skipped_lines){1, s->name, reader_line_number(&s->reader)};
    }
    return false;
}

/* Any well-spread key gives the same statistics as MD5, and this is ten times as fast. */
static inline cd_key key_of(const void *bytes, size_t len)
{
    const XXH128_hash_t hash = XXH3_128bits(bytes, len);
    cd_key key;
    memcpy(key.bytes, &hash.low64, sizeof hash.low64);
    memcpy(key.bytes + sizeof hash.low64, &hash.high64, sizeof hash.high64);
    return key;
}

/* Parts of one object have keys of their own. Slices are apart from ranges by `kind`. */
static cd_key key_of_part(const cd_key *whole, range_kind kind, uint64_t first, uint64_t last)
{
    const uint64_t words[] = {cd_key_half(whole, 0), cd_key_half(whole, 1), kind, first, last};
    return key_of(words, sizeof words);
}

static uint16_t capped_len(slice url)
{
    return (uint16_t)(url.len < UINT16_MAX ? url.len : UINT16_MAX);
}

/* A format with names has no field for these roles by now, but one with fixed places has. */
static void ignore_roles(uint32_t roles, record *rec)
{
    if (roles & ROLE_BIT(ROLE_HOST))
        rec->host.len = 0;
    if (roles & ROLE_BIT(ROLE_RANGE))
        rec->has_range = false;
    if (roles & ROLE_BIT(ROLE_CACHE))
        rec->caching.cache_status = CACHE_STATUS_UNKNOWN;
    if (roles & ROLE_BIT(ROLE_CACHEABLE))
        rec->caching.cacheable = CACHEABLE_UNKNOWN;
    if (roles & ROLE_BIT(ROLE_TTL))
        rec->caching.lifetime_s = 0;
    if (roles & ROLE_BIT(ROLE_ORIGIN_TIME))
        rec->caching.origin_ms = 0;
}

__attribute__((noinline)) static void describe_first(source *s, slice url)
{
    reading_describe(&s->reader, &s->record, url, &s->reading);
    s->reading.file = s->name;
}

static void note_request_id(source *s, slice id, const cd_key *key)
{
    const uint64_t hash = XXH3_64bits(id.at, id.len) ^ cd_key_half(key, 0);
    uint32_t *recent = &s->recent_ids[hash % RECENT_IDS];
    s->counters.repeated_ids += *recent == hash >> 32;
    *recent = (uint32_t)(hash >> 32);
}

/* The request for the whole URL. */
static inline void describe_http(source *s, request *out)
{
    record *rec = &s->record;
    file_counters *counters = &s->counters;
    if (s->reader.ignored_roles)
        ignore_roles(s->reader.ignored_roles, rec);
    const slice url = object_url(rec, s->reader.traits.url_policy, &s->url, &counters->urls);
    if (counters->records++ == 0)
        describe_first(s, url);
    if (rec->status == NOT_MODIFIED)
        rec->size_bytes = 0;
    counters->sized += rec->size_bytes > 0;
    *out = (request){.key = key_of(url.at, url.len),
                     .time_ms = rec->time_ms,
                     .size_bytes = rec->size_bytes,
                     .file = s->index,
                     .url_len = capped_len(url),
                     .caching = rec->caching};
    if (rec->request_id.len > 0)
        note_request_id(s, rec->request_id, &out->key);
    const slice client = rec->client.len > 0 ? field_client_address(rec->client) : rec->client;
    if (client.len > 0) {
        const uint32_t hash = (uint32_t)XXH3_64bits(client.at, client.len);
        out->client = hash ? hash : 1;
    }
}

static void take_slice(source *s, request *out)
{
    *out = s->sliced;
    out->key = key_of_part(&s->sliced.key, RANGE_NONE, s->slices.next++, 0);
    s->slices.left--;
    out->size_bytes = s->slices.left > 0 ? s->slice_bytes : s->slices.last_bytes;
}

/* Narrows a request for a whole URL to its range, or to its first slice. */
static bool narrow(source *s, request *out, cd_error *err)
{
    const record *rec = &s->record;
    const byte_range *range = rec->has_range ? &s->reader.parser.range : NULL;
    s->counters.unplaced_parts += rec->status == PARTIAL_CONTENT && !range;
    if (s->slice_bytes == 0 || !object_slices(rec, range, s->slice_bytes, &s->slices)) {
        if (range)
            out->key = key_of_part(&out->key, range->kind, range->first, range->last);
        return true;
    }
    if (s->slices.left > MAX_BLOCKS)
        return CD_FAIL(err, CD_TOO_LARGE,
                       "%s:%" PRIu64
                       ": the response has more than %d slices; give a larger --slice",
                       s->name, reader_line_number(&s->reader), MAX_BLOCKS);
    s->sliced = *out;
    take_slice(s, out);
    return true;
}

static bool finish(source *s, cd_error *err)
{
    reader_close(&s->reader);
    if (s->url.failed)
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    return false;
}

__attribute__((noinline)) static bool next_http_request(source *s, request *out, cd_error *err)
{
    if (s->slices.left > 0) {
        take_slice(s, out);
        return true;
    }
    if (!next_record(s, true, err))
        return finish(s, err);
    describe_http(s, out);
    if (s->slice_bytes > 0 || s->record.has_range || s->record.status == PARTIAL_CONTENT)
        return narrow(s, out, err);
    return true;
}

static inline bool next_trace_request(source *s, request *out, cd_error *err)
{
    const record *rec = &s->record;
    if (s->blocks_left == 0) {
        if (!next_record(s, false, err))
            return finish(s, err);
        if (!s->reading.file)
            describe_first(s, rec->object);
        s->blocks_left = rec->blocks;
    }
    out->time_ms = rec->time_ms;
    out->size_bytes = rec->size_bytes;
    out->client = 0;
    out->url_len = 0;
    out->file = s->index;
    out->caching = (caching){0};
    if (s->blocks_left > 0) {
        const uint64_t block = rec->block + rec->blocks - s->blocks_left--;
        out->key = key_of(&block, sizeof block);
        return true;
    }
    out->key = key_of(rec->object.at, rec->object.len);
    out->url_len = capped_len(rec->object);
    return true;
}

/* In the order of the lines. Closes the reader at the end, and returns as reader_next() does. */
static inline bool next_request(source *s, bool from_log, request *out, cd_error *err)
{
    return from_log ? next_http_request(s, out, err) : next_trace_request(s, out, err);
}

static bool is_log(const source *s)
{
    return s->reader.traits.format && s->reader.traits.format->is_log;
}

/* Flattened, since calls would be a tenth of the work on a trace of keys. */
__attribute__((flatten)) static size_t read_untimed(source *s, request *batch, size_t room,
                                                    cd_error *err)
{
    const bool from_log = is_log(s);
    size_t count = 0;
    if (!s->reader.file)
        return 0;
    for (; count < room; count++) {
        if (!next_request(s, from_log, &batch[count], err))
            break;
        batch[count].time_ms = s->clock++;
    }
    return count;
}

static size_t read_timed(source *s, request *batch, size_t room, cd_error *err)
{
    const bool from_log = is_log(s);
    size_t count = 0;
    while (count < room && err->code == CD_OK) {
        request next;
        if (s->reader.file && reorder_len(&s->reorder) < REORDER_REQUESTS) {
            if (!next_request(s, from_log, &next, err))
                continue;
            if (!reorder_put(&s->reorder, &next))
                cd_error_set(err, CD_NO_MEMORY, "out of memory");
            continue;
        }
        if (reorder_len(&s->reorder) == 0)
            break;
        next = reorder_take(&s->reorder);
        if (next.time_ms < s->clock) {
            s->counters.late++;
            next.time_ms = s->clock;
        }
        s->clock = next.time_ms;
        batch[count++] = next;
    }
    return count;
}

bool source_read(source *s, request *batch, size_t room, size_t *got, cd_error *err)
{
    err->code = CD_OK;
    if (s->reader.traits.has_times)
        *got = read_timed(s, batch, room, err);
    else
        *got = read_untimed(s, batch, room, err);
    return err->code == CD_OK;
}
