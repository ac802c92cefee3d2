/* From a line's fields, by their roles, to a record. */
#include <math.h>

#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/field_set.h"

enum { MAX_TIME_LEN = 80, MAX_METHOD_LEN = 20 };

/* Tells "GET /path" from a URL or a key that merely contains a space. */
static bool is_request_line(slice text)
{
    size_t len = 0;
    while (len < text.len && len < MAX_METHOD_LEN && text.at[len] != ' ' && text.at[len] != '/')
        len++;
    if (len + 1 >= text.len || text.at[len] != ' ')
        return false;
    const slice target = slice_from(text, len + 1);
    return target.at[0] == '/' || slice_starts(target, "http") || slice_has(target, " HTTP/");
}

static bool parse_time(slice date, slice time, parser *p, record *out)
{
    char both[MAX_TIME_LEN];
    if (date.len > 0 && time.len > 0 && date.len + 1 + time.len <= sizeof both) {
        memcpy(both, date.at, date.len);
        both[date.len] = ' ';
        memcpy(both + date.len + 1, time.at, time.len);
        if (memchr(time.at, ':', time.len) &&
            timestamp_parse((slice){both, date.len + 1 + time.len}, &p->dates, &out->time_ms))
            return true;
    }
    /* Beside a date that has its own time of day, "time" is how long the request took. */
    if (date.len > 0 && (time.len == 0 || memchr(date.at, ':', date.len)))
        return timestamp_parse(date, &p->dates, &out->time_ms);
    return time.len > 0 && timestamp_parse(time, &p->dates, &out->time_ms);
}

/* Empty if the line lacks the role. */
static slice value_of(const field_set *set, role r)
{
    return fields_have(set, r) ? set->values[r] : (slice){"", 0};
}

static bool has_value(const field_set *set, role r)
{
    return fields_have(set, r) && !field_is_absent(set->values[r]);
}

static void read_size(slice text, field_unit unit, record *out)
{
    static const double unit_bytes[] = {
        [UNIT_KB] = 1e3, [UNIT_MB] = 1e6, [UNIT_KIB] = 1 << 10, [UNIT_MIB] = 1 << 20};
    double amount;
    if (unit < UNIT_KB) {
        field_size(text, out);
    } else if (slice_to_double(text, &amount) &&
               amount * unit_bytes[unit] < (double)MAX_SIZE_BYTES) {
        out->size_bytes = (uint64_t)round(amount * unit_bytes[unit]);
        out->has_size = true;
    }
}

static void read_host(const field_set *set, record *out)
{
    if (!has_value(set, ROLE_HOST))
        return;
    out->host = set->values[ROLE_HOST];
    if (set->meanings[ROLE_HOST].quirk == QUIRK_SERVICE) {
        slice target = out->object;
        out->object = slice_until(&target, '?');
        out->query.len = 0;
    }
}

/* A server may answer a Range with the whole object, and status 200. */
static bool is_partial(const record *rec)
{
    return rec->status == PARTIAL_CONTENT || !rec->has_status;
}

void field_range(parser *p, slice text, record *out)
{
    if (out->has_range || !is_partial(out))
        return;
    p->range = range_parse(text);
    out->has_range = p->range.kind != RANGE_NONE;
}

static void read_range(parser *p, record *out)
{
    const field_set *set = &p->set;
    if (has_value(set, ROLE_RANGE_START) && is_partial(out)) {
        p->range = range_of_offsets(set->values[ROLE_RANGE_START], value_of(set, ROLE_RANGE_END));
        out->has_range = p->range.kind != RANGE_NONE;
    }
    if (has_value(set, ROLE_RANGE))
        field_range(p, set->values[ROLE_RANGE], out);
}

static void read_lifetime(const field_set *set, record *out)
{
    caching *c = &out->caching;
    double ms;
    if (has_value(set, ROLE_TTL)) {
        const meaning m = set->meanings[ROLE_TTL];
        /* Traces of key-value stores write 0 where a request sets no TTL. */
        if ((m.quirk != QUIRK_TIME_LEFT || c->cache_status == CACHE_STATUS_MISS) &&
            caching_read_duration(set->values[ROLE_TTL], m.unit, &ms) &&
            (ms > 0 || slice_has(out->object, "/"))) {
            caching_set_lifetime(c, ms / 1000);
            return; /* the cache's own TTL overrides the headers */
        }
    }
    if (has_value(set, ROLE_CACHE_CONTROL))
        caching_read_control(set->values[ROLE_CACHE_CONTROL], c);
    if (has_value(set, ROLE_EXPIRES) && out->time_ms >= FIRST_DATE_MS)
        caching_read_expires(set->values[ROLE_EXPIRES], out->time_ms, c);
}

static void read_origin_time(const field_set *set, caching *c)
{
    const meaning m = set->meanings[ROLE_ORIGIN_TIME];
    const bool is_miss = c->cache_status == CACHE_STATUS_MISS;
    double ms;
    if (c->cache_status == CACHE_STATUS_HIT || (m.quirk == QUIRK_TOTAL_TIME && !is_miss))
        return;
    if (!caching_read_duration(set->values[ROLE_ORIGIN_TIME], m.unit, &ms))
        return;
    /* A cache writes 0 for a response that it made itself. */
    if (ms > 0 || is_miss || !fields_have(set, ROLE_CACHE))
        caching_set_origin_ms(c, ms < UINT16_MAX ? (uint64_t)(int64_t)(ms + 0.5) : UINT16_MAX);
}

static void read_optional_roles(parser *p, record *out)
{
    const field_set *set = &p->set;
    caching *c = &out->caching;
    bool flag;
    read_range(p, out);
    if (has_value(set, ROLE_REQUEST_ID))
        out->request_id = set->values[ROLE_REQUEST_ID];
    if (has_value(set, ROLE_CACHE) && !caching_read_status(set->values[ROLE_CACHE], c) &&
        caching_read_flag(set->values[ROLE_CACHE], &flag))
        c->cache_status = flag ? CACHE_STATUS_HIT : CACHE_STATUS_MISS;
    read_lifetime(set, out);
    if (has_value(set, ROLE_CACHEABLE) && caching_read_flag(set->values[ROLE_CACHEABLE], &flag))
        c->cacheable = flag ? CACHEABLE_YES : CACHEABLE_NO;
    if (has_value(set, ROLE_ORIGIN_TIME))
        read_origin_time(set, c);
    caching_settle(c);
}

void fields_complete_record(parser *p, slice size, record *out)
{
    if (p->survey)
        survey_end_line(p->survey, out->object, size);
    if (out->host.len == 0)
        read_host(&p->set, out);
    read_optional_roles(p, out);
}

line_kind fields_to_record(parser *p, record *out)
{
    const field_set *set = &p->set;
    if (!fields_have(set, ROLE_URL))
        return LINE_OTHER;
    const slice url = set->values[ROLE_URL];
    const slice logger = value_of(set, ROLE_LOGGER);
    if (slice_starts(logger, "http.") && !slice_starts(logger, "http.log.access"))
        return LINE_OTHER; /* it repeats a request that the access log has too */
    if (p->survey)
        survey_end_line(p->survey, url, value_of(set, ROLE_SIZE));
    if (is_request_line(url)) {
        field_request_line(url, out);
    } else {
        out->object = url;
        out->method = value_of(set, ROLE_METHOD);
    }
    if (fields_have(set, ROLE_TIME) || fields_have(set, ROLE_DATE)) {
        out->has_time = parse_time(value_of(set, ROLE_DATE), value_of(set, ROLE_TIME), p, out);
        if (!out->has_time)
            return LINE_MALFORMED;
    }
    if (fields_have(set, ROLE_STATUS) && !field_status(set->values[ROLE_STATUS], out))
        return LINE_MALFORMED;
    if (fields_have(set, ROLE_SIZE) && set->values[ROLE_SIZE].len > 0)
        read_size(set->values[ROLE_SIZE], set->meanings[ROLE_SIZE].unit, out);
    if (has_value(set, ROLE_QUERY))
        out->query = slice_from(set->values[ROLE_QUERY], set->values[ROLE_QUERY].at[0] == '?');
    out->client = value_of(set, ROLE_CLIENT);
    read_host(set, out);
    if (set->roles >= ROLE_BIT(FIRST_OPTIONAL_ROLE))
        read_optional_roles(p, out);
    return LINE_RECORD;
}
