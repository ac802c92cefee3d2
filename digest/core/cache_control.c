#include "digest/core/cache_control.h"

int64_t http_seconds_parse(slice text, int64_t if_invalid)
{
    int64_t seconds = 0;
    for (size_t i = 0; i < text.len; i++) {
        if (text.at[i] < '0' || text.at[i] > '9')
            return if_invalid;
        seconds = seconds < INT32_MAX ? 10 * seconds + (text.at[i] - '0') : seconds;
    }
    return text.len == 0 ? if_invalid : seconds < INT32_MAX ? seconds : INT32_MAX;
}

static void read_age_directive(int64_t *age_s, slice argument)
{
    const int64_t seconds = http_seconds_parse(argument, 0);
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
    control->forbids_reuse |=
        control->no_store || (directive.len == 0 && (slice_is_anycase(name, "private") ||
                                                     slice_is_anycase(name, "no-cache")));
    control->must_revalidate |= slice_is_anycase(name, "must-revalidate");
    control->min_fresh |= slice_is_anycase(name, "min-fresh");
}

/* Origins also separate directives by semicolons or spaces, or quote them. Private still counts. */
void cache_control_read(cache_control *control, slice value)
{
    size_t start = 0;
    for (size_t i = 0; i <= value.len; i++) {
        if (i == value.len || value.at[i] == ',' || value.at[i] == ';' || is_blank(value.at[i])) {
            if (i > start)
                read_directive(control, (slice){value.at + start, i - start});
            start = i + 1;
        }
    }
}

cache_control cache_control_parse(slice value)
{
    cache_control control = {.max_age_s = HTTP_ABSENT, .s_maxage_s = HTTP_ABSENT};
    cache_control_read(&control, value);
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
