#include "plugin/http/freshness.h"

static int64_t parse_seconds(slice text, int64_t if_invalid)
{
    uint64_t value;
    if (!slice_to_uint(text, 10, &value))
        return if_invalid;
    return value < INT32_MAX ? (int64_t)value : INT32_MAX;
}

static void read_age_directive(int64_t *age_s, slice argument)
{
    const int64_t seconds = parse_seconds(argument, 0);
    if (*age_s == HTTP_ABSENT || seconds < *age_s)
        *age_s = seconds;
}

static void read_directive(cache_control *control, slice directive)
{
    slice name = slice_until(&directive, '=');
    if (slice_starts(name, "\""))
        name = slice_from(name, 1);
    name = slice_until(&name, '"');
    if (slice_is_anycase(name, "max-age"))
        read_age_directive(&control->max_age_s, directive);
    if (slice_is_anycase(name, "s-maxage"))
        read_age_directive(&control->s_maxage_s, directive);
    control->is_public |= slice_is_anycase(name, "public");
    control->is_private |= slice_is_anycase(name, "private");
    control->no_store |= slice_is_anycase(name, "no-store");
    control->no_cache |= slice_is_anycase(name, "no-cache");
    control->must_revalidate |= slice_is_anycase(name, "must-revalidate");
    control->min_fresh |= slice_is_anycase(name, "min-fresh");
}

/* Origins also separate directives by semicolons or spaces, or quote them. Private still counts. */
static void read_directives(cache_control *control, slice list)
{
    size_t start = 0;
    for (size_t i = 0; i <= list.len; i++) {
        if (i == list.len || list.at[i] == ',' || list.at[i] == ';' || is_blank(list.at[i])) {
            if (i > start)
                read_directive(control, (slice){list.at + start, i - start});
            start = i + 1;
        }
    }
}

cache_control cache_control_parse(slice value)
{
    cache_control control = freshness_empty().control;
    read_directives(&control, value);
    return control;
}

int64_t cache_control_lifetime_s(const cache_control *control)
{
    return control->s_maxage_s != HTTP_ABSENT ? control->s_maxage_s : control->max_age_s;
}

bool cache_control_may_store(const cache_control *response, bool request_has_authorization)
{
    if (response->no_store || response->is_private)
        return false;
    return !request_has_authorization || response->is_public || response->must_revalidate ||
           response->s_maxage_s != HTTP_ABSENT;
}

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
        read_directives(&f->control, value);
    else if (slice_is_anycase(name, "set-cookie"))
        f->sets_cookie = true;
    else if (slice_is_anycase(name, "vary"))
        f->varies_on_all |= slice_has(value, "*");
    else if (slice_is_anycase(name, "age"))
        f->age_s = parse_seconds(value, INT32_MAX);
    else if (slice_is_anycase(name, "x-accel-expires"))
        f->accel_expires_s = parse_seconds(value, HTTP_ABSENT); /* an origin's may be "@TIME" */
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
