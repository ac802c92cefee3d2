#include "plugin/squid/freshness.h"

#include "plugin/common/http_date.h"

enum { DAY_S = 86400, MAX_HEURISTIC_S = 3 * DAY_S, LM_FACTOR_DIVISOR = 5 };
enum { MAX_LOG_LINE_BYTES = 8192 };

/* The default refresh_pattern: 20% of the time since Last-Modified, and 0 for dynamic URLs. */
static int64_t heuristic_expiry(squid_times t, slice url)
{
    const bool is_dynamic = slice_has(url, "?") || slice_has(url, "/cgi-bin/");
    if (is_dynamic || t.modified < 0 || t.timestamp <= t.modified || t.timestamp >= CD_NEVER)
        return 0;
    const int64_t lifetime_s = (t.timestamp - t.modified) / LM_FACTOR_DIVISOR;
    if (lifetime_s == 0)
        return 0;
    return t.timestamp + (lifetime_s < MAX_HEURISTIC_S ? lifetime_s : MAX_HEURISTIC_S);
}

uint32_t squid_expiry(squid_times t, slice url)
{
    const int64_t until = t.expires < 0 ? heuristic_expiry(t, url) : t.expires;
    return until < CD_NEVER ? (uint32_t)until : CD_NEVER;
}

squid_times squid_times_of(int64_t received, int64_t date, int64_t expires, int64_t modified,
                           int64_t age_s)
{
    int64_t timestamp = date < 0 || date > received || date < received - DAY_S ? received : date;
    if (age_s > received - timestamp && age_s < received)
        timestamp = received - age_s;
    if (expires > 0 && date >= 0)
        expires = timestamp + expires - date > 0 ? timestamp + expires - date : 0;
    return (squid_times){timestamp, expires, modified};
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

bool squid_restricts_reuse(const squid_request *r)
{
    const cache_control request = parse_request_header(r->request_control);
    const bool limits_age = request.max_age_s != HTTP_ABSENT && request.max_age_s < DAY_S;
    return limits_age || request.no_cache || request.min_fresh ||
           parse_request_header(r->pragma).no_cache;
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

bool squid_may_store(const squid_request *r)
{
    const cache_control reply = cache_control_parse(r->reply_control);
    return has_stored_status(r) && !parse_request_header(r->request_control).no_store &&
           cache_control_may_store(&reply, r->authorized);
}

uint32_t squid_reply_expiry(const squid_request *r)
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
            return 0; /* an invalid Expires means already expired */
    } else {
        modified = http_date_parse(r->modified);
    }
    return squid_expiry(squid_times_of(now, date, expires, modified, (int64_t)r->age_s), r->url);
}
