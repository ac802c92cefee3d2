#include "plugin/http/freshness.h"

freshness freshness_empty(void)
{
    return (freshness){.control = {.max_age_s = HTTP_ABSENT, .s_maxage_s = HTTP_ABSENT},
                       .age_s = HTTP_ABSENT,
                       .accel_expires_s = HTTP_ABSENT,
                       .date = HTTP_ABSENT,
                       .expires = HTTP_ABSENT};
}

void freshness_read_header(freshness *f, slice name, slice value)
{
    value = slice_trim(value);
    if (slice_is_anycase(name, "cache-control"))
        cache_control_read(&f->control, value);
    else if (slice_is_anycase(name, "set-cookie"))
        f->sets_cookie = true;
    else if (slice_is_anycase(name, "vary"))
        f->varies_on_all |= slice_has(value, "*");
    else if (slice_is_anycase(name, "age"))
        f->age_s = http_seconds_parse(value, INT32_MAX);
    else if (slice_is_anycase(name, "x-accel-expires"))
        f->accel_expires_s =
            http_seconds_parse(value, HTTP_ABSENT); /* an origin's may be "@TIME" */
}

bool freshness_is_shareable(const freshness *f)
{
    return cache_control_may_store(&f->control, false) && !f->control.no_cache && !f->sets_cookie &&
           !f->varies_on_all;
}

int64_t freshness_left_s(const freshness *f)
{
    if (f->accel_expires_s != HTTP_ABSENT)
        return f->accel_expires_s;
    int64_t lifetime_s = cache_control_lifetime_s(&f->control);
    if (lifetime_s == HTTP_ABSENT && f->date != HTTP_ABSENT)
        lifetime_s = f->expires - f->date;
    const int64_t left_s = lifetime_s - (f->age_s > 0 ? f->age_s : 0);
    return left_s > 0 ? left_s : 0;
}
