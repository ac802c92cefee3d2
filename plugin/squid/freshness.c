#include "plugin/squid/freshness.h"

#include <strings.h>
#include <time.h>

enum { DAY_S = 86400, MAX_HEURISTIC_S = 3 * DAY_S, LM_FACTOR_DIVISOR = 5 };

uint32_t squid_expiry(squid_times t, slice url)
{
    int64_t until = t.expires;
    if (until < 0) {
        const bool dynamic = slice_has(url, "?") || slice_has(url, "/cgi-bin/");
        const int64_t life_s = !dynamic && t.modified >= 0 && t.timestamp > t.modified
                                   ? (t.timestamp - t.modified) / LM_FACTOR_DIVISOR
                                   : 0;
        until = life_s > 0 && t.timestamp < CD_NEVER
                    ? t.timestamp + (life_s < MAX_HEURISTIC_S ? life_s : MAX_HEURISTIC_S)
                    : 0;
    }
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

int64_t squid_parse_date(slice text)
{
    static const char *const formats[] = {"%a, %d %b %Y %T", "%a, %d-%b-%y %T", "%a %b %d %T %Y"};
    char copy[64];
    if (text.len == 0 || text.len >= sizeof copy)
        return -1;
    memcpy(copy, text.at, text.len);
    copy[text.len] = '\0';
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct tm parts = {0};
        if (strptime(copy, formats[i], &parts))
            return timegm(&parts);
    }
    return -1;
}

/* Finds a directive of Cache-Control. `seconds` is optional, and is 0 unless a number is given. */
static bool has_directive(slice list, const char *name, int64_t *seconds)
{
    while (list.len > 0) {
        slice value = slice_trim(slice_until(&list, ','));
        while (slice_starts(value, "%20")) /* as a request's is logged */
            value = slice_from(value, 3);
        const slice found = slice_until(&value, '=');
        if (found.len != strlen(name) || strncasecmp(found.at, name, found.len) != 0)
            continue;
        uint64_t number;
        if (seconds)
            *seconds = !slice_to_uint(value, 10, &number) ? 0
                       : number < INT32_MAX               ? (int64_t)number
                                                          : INT32_MAX;
        return true;
    }
    return false;
}

bool squid_restricts_reuse(const squid_request *r)
{
    int64_t max_age_s = DAY_S;
    has_directive(r->request_control, "max-age", &max_age_s);
    return max_age_s < DAY_S || has_directive(r->request_control, "no-cache", NULL) ||
           has_directive(r->request_control, "min-fresh", NULL) ||
           has_directive(r->pragma, "no-cache", NULL);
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
    const slice control = r->reply_control;
    return has_stored_status(r) && !has_directive(r->request_control, "no-store", NULL) &&
           !has_directive(control, "no-store", NULL) && !has_directive(control, "private", NULL) &&
           (!r->authorized || has_directive(control, "public", NULL) ||
            has_directive(control, "must-revalidate", NULL) ||
            has_directive(control, "s-maxage", NULL));
}

uint32_t squid_reply_expiry(const squid_request *r)
{
    if (has_directive(r->reply_control, "no-cache", NULL) ||
        has_directive(r->reply_control, "private", NULL) || slice_is(r->vary, "*"))
        return 0;
    const int64_t now = (int64_t)(r->time_ms / 1000);
    const int64_t date = squid_parse_date(r->date);
    int64_t expires = -1;
    int64_t life_s;
    if (has_directive(r->reply_control, "s-maxage", &life_s) ||
        has_directive(r->reply_control, "max-age", &life_s))
        expires = (date < 0 ? now : date) + life_s;
    else if (r->expires.len > 0 && (expires = squid_parse_date(r->expires)) < 0)
        return 0;
    const squid_times times = squid_times_of(
        now, date, expires, expires < 0 ? squid_parse_date(r->modified) : -1, (int64_t)r->age_s);
    return squid_expiry(times, r->url);
}
