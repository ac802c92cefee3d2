#include "digest/replay/log/source.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/replay/log/fields.h"

enum { NOT_MODIFIED = 304, CLIENT_CLOSED_NGINX = 499, CLIENT_CLOSED_AWS = 460 };

bool source_open(source *s, const char *path, uint16_t index, const trace_settings *settings,
                 cd_error *err)
{
    s->name = lines_name_of(path);
    s->index = index;
    return reader_open(&s->reader, path, settings, err);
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
static inline bool next_record(source *s, cd_error *err)
{
    static const skip_reason reasons[] = {[LINE_WRITE] = SKIP_WRITE,
                                          [LINE_OTHER] = SKIP_OTHER_RECORD,
                                          [LINE_MALFORMED] = SKIP_MALFORMED};
    const file_traits *traits = &s->reader.traits;
    line_kind kind;
    while (reader_next(&s->reader, &s->record, &kind, err)) {
        if (kind == LINE_RECORD && !traits->format->is_log)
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

/* Puts together a URL that came in parts, as a log with absolute URLs would have it. */
static slice whole_url(source *s, const record *rec)
{
    const bool add_host = rec->host.len > 0 && rec->object.at[0] == '/';
    const bool add_query = rec->query.len > 0 && !memchr(rec->object.at, '?', rec->object.len);
    if (!add_host && !add_query)
        return rec->object;
    cd_buf *url = &s->url;
    url->len = 0;
    if (add_host) {
        cd_buf_put(url, "http://", strlen("http://"));
        cd_buf_put(url, rec->host.at, rec->host.len);
    }
    cd_buf_put(url, rec->object.at, rec->object.len);
    if (add_query) {
        cd_buf_put(url, "?", 1);
        cd_buf_put(url, rec->query.at, rec->query.len);
    }
    return url->failed ? rec->object : (slice){(const char *)url->data, url->len};
}

static void watch_queries(file_counters *counters, slice url)
{
    const char *mark = memchr(url.at, '?', url.len);
    if (mark && mark + 1 < url.at + url.len)
        counters->has_queries = true;
    else if (mark && url.at[0] != '/')
        counters->bare_queries++;
}

static void describe_http(source *s, record *rec, request *out)
{
    if (rec->host_may_be_client && s->reader.traits.host_is_client) {
        rec->client = rec->host;
        rec->host.len = 0;
    }
    if (!s->counters.has_queries)
        watch_queries(&s->counters, rec->object);
    rec->object = whole_url(s, rec);
    if (rec->status == NOT_MODIFIED)
        out->size_bytes = 0;
    const slice client = rec->client.len > 0 ? field_client_address(rec->client) : rec->client;
    if (client.len > 0) {
        const uint32_t hash = (uint32_t)XXH3_64bits(client.at, client.len);
        out->client = hash ? hash : 1;
    }
}

/* In the order of the lines. Closes the reader at the end, and returns as reader_next() does. */
static inline bool next_request(source *s, request *out, cd_error *err)
{
    record *rec = &s->record;
    if (s->blocks_left == 0) {
        if (!next_record(s, err)) {
            reader_close(&s->reader);
            if (s->url.failed)
                cd_error_set(err, CD_NO_MEMORY, "out of memory");
            return false;
        }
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
    if (s->reader.traits.format->is_log)
        describe_http(s, rec, out);
    out->key = key_of(rec->object.at, rec->object.len);
    out->url_len = (uint16_t)(rec->object.len < UINT16_MAX ? rec->object.len : UINT16_MAX);
    return true;
}

static size_t read_untimed(source *s, request *batch, size_t room, cd_error *err)
{
    size_t count = 0;
    for (; count < room && s->reader.file; count++) {
        if (!next_request(s, &batch[count], err))
            break;
        batch[count].time_ms = s->clock++;
    }
    return count;
}

static size_t read_timed(source *s, request *batch, size_t room, cd_error *err)
{
    size_t count = 0;
    while (count < room && err->code == CD_OK) {
        request next;
        if (s->reader.file && reorder_len(&s->reorder) < REORDER_REQUESTS) {
            if (!next_request(s, &next, err))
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
