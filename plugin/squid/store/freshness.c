#include "plugin/squid/store/freshness.h"

#include "plugin/http/date.h"

enum { DAY_S = 86400, MAX_LOG_LINE_BYTES = 8192 };

static int64_t least(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static int64_t greatest(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static int64_t heuristic_lifetime_s(const refresh_rule *rule, squid_times t)
{
    if (t.modified < 0 || t.timestamp <= t.modified)
        return least(rule->min_s, rule->max_s);
    int64_t lifetime_s = (int64_t)((double)(t.timestamp - t.modified) * rule->lm_factor);
    if (rule->override_lastmod && !t.must_revalidate)
        lifetime_s = greatest(lifetime_s, rule->min_s);
    return least(lifetime_s, rule->max_s);
}

static int64_t expiry_by_rule(const site_conf *conf, const refresh_rule *rule, squid_times t)
{
    if (t.expires < 0) {
        const int64_t lifetime_s = heuristic_lifetime_s(rule, t);
        return lifetime_s > 0 ? t.timestamp + lifetime_s : 0;
    }
    if (!rule->override_expire || t.must_revalidate)
        return t.expires;
    const int64_t max_stale_s =
        rule->max_stale_s >= 0 ? rule->max_stale_s : (int64_t)conf->max_stale_s;
    return greatest(t.expires, least(t.timestamp + rule->min_s, t.expires + max_stale_s));
}

uint32_t squid_expiry(const site_conf *conf, squid_times t, slice url)
{
    const refresh_patterns *patterns = &conf->patterns;
    t.timestamp = least(greatest(t.timestamp, 0), CD_NEVER); /* a swap.state may be damaged */
    t.expires = least(t.expires, CD_NEVER);
    int64_t until = 0;
    if (t.expires >= 0 && !patterns->has_overrides) {
        until = t.expires;
    } else if (url.len > 0) {
        until = expiry_by_rule(conf, refresh_patterns_match(patterns, url), t);
    } else {
        for (size_t i = 0; refresh_patterns_at(patterns, i); i++)
            until = greatest(until, expiry_by_rule(conf, refresh_patterns_at(patterns, i), t));
    }
    return (uint32_t)least(until, CD_NEVER);
}

squid_times squid_times_of(int64_t received, int64_t date, int64_t expires, int64_t modified,
                           int64_t age_s)
{
    int64_t timestamp = date < 0 || date > received || date < received - DAY_S ? received : date;
    if (age_s > received - timestamp && age_s < received)
        timestamp = received - age_s;
    if (expires > 0 && date >= 0)
        expires = timestamp + expires - date > 0 ? timestamp + expires - date : 0;
    return (squid_times){.timestamp = timestamp, .expires = expires, .modified = modified};
}

int64_t squid_parse_seconds(slice text)
{
    uint64_t value;
    if (!slice_to_uint(text, 10, &value))
        return -1;
    return value <= UINT32_MAX ? (int64_t)value : -1;
}

/* A request's Cache-Control or Pragma, whose spaces Squid logs as %20. */
static cache_control parse_request_header(slice logged)
{
    char plain[MAX_LOG_LINE_BYTES];
    size_t len = 0;
    for (; logged.len > 0 && len < sizeof plain; len++) {
        const bool is_space = slice_starts(logged, "%20");
        plain[len] = (char)(is_space ? ' ' : logged.at[0]);
        logged = slice_from(logged, is_space ? 3 : 1);
    }
    return cache_control_parse((slice){plain, len});
}

bool squid_is_reload(const squid_request *r)
{
    return parse_request_header(r->request_control).no_cache ||
           parse_request_header(r->pragma).no_cache;
}

bool squid_restricts_reuse(const squid_request *r)
{
    const cache_control request = parse_request_header(r->request_control);
    const bool limits_age = request.max_age_s != HTTP_ABSENT && request.max_age_s < DAY_S;
    return limits_age || request.min_fresh || squid_is_reload(r);
}

static bool has_stored_status(const squid_request *r)
{
    switch (r->status) {
    case 200:
    case 203:
    case 300:
    case 301:
    case 308:
    case 410:
        return true;
    case 302:
    case 307:
        return r->expires.len > 0 || slice_has(r->reply_control, "age=");
    default:
        return false;
    }
}

bool squid_forbids_storing(const squid_request *r)
{
    return parse_request_header(r->request_control).no_store;
}

bool squid_may_store(const site_conf *conf, const squid_request *r)
{
    cache_control reply = cache_control_parse(r->reply_control);
    reply.no_store |= squid_forbids_storing(r);
    if (conf->patterns.has_overrides && (reply.no_store || reply.is_private)) {
        const refresh_rule *rule = refresh_patterns_match(&conf->patterns, r->stored_as);
        reply.no_store &= !rule->ignore_no_store;
        reply.is_private &= !rule->ignore_private;
    }
    return has_stored_status(r) && cache_control_may_store(&reply, r->authorized);
}

/* Squid stores nothing that was cut short, nor what it fetches after a sibling has refused. */
bool squid_was_stored(const site_conf *conf, const squid_request *r)
{
    const bool is_whole_response =
        slice_is(r->result, "TCP_MISS") || slice_is(r->result, "TCP_REFRESH_MODIFIED") ||
        slice_is(r->result, "TCP_CLIENT_REFRESH_MISS") || slice_is(r->result, "TCP_SWAPFAIL_MISS");
    const bool is_storable_source = squid_went_upstream(r) ? !r->tried_sibling : r->kept_copy;
    return is_whole_response && is_storable_source && squid_may_store(conf, r);
}

uint32_t squid_reply_expiry(const site_conf *conf, const squid_request *r)
{
    const cache_control reply = cache_control_parse(r->reply_control);
    if (reply.no_cache || reply.is_private || slice_is(r->vary, "*"))
        return 0;
    const int64_t now = (int64_t)(r->time_ms / 1000);
    const int64_t date = http_date_parse(r->date);
    const int64_t lifetime_s = cache_control_lifetime_s(&reply);
    int64_t expires = HTTP_ABSENT;
    int64_t modified = HTTP_ABSENT;
    if (lifetime_s != HTTP_ABSENT) {
        expires = (date == HTTP_ABSENT ? now : date) + lifetime_s;
    } else if (r->expires.len > 0) {
        expires = http_date_parse(r->expires);
        if (expires == HTTP_ABSENT)
            expires = date == HTTP_ABSENT ? now : date; /* an invalid one means already expired */
    } else {
        modified = http_date_parse(r->modified);
    }
    squid_times times = squid_times_of(now, date, expires, modified, (int64_t)r->age_s);
    /* Squid adds the origin's response time to the age. The request took at least that long. */
    const int64_t delay_s = (int64_t)(r->elapsed_ms / 1000);
    times.timestamp -= delay_s;
    if (times.expires > 0)
        times.expires = greatest(times.expires - delay_s, 0);
    times.must_revalidate = reply.must_revalidate || reply.s_maxage_s != HTTP_ABSENT ||
                            slice_has(r->reply_control, "proxy-revalidate");
    return squid_expiry(conf, times, r->stored_as);
}
