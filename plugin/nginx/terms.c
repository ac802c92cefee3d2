#include "plugin/nginx/terms.h"

#include <stdio.h>
#include <strings.h>
#include <time.h>

nginx_terms nginx_terms_none(void)
{
    const int64_t none = NGINX_UNSTATED;
    return (nginx_terms){false, none, none, none, none, none, none};
}

static bool is_named(slice text, const char *name)
{
    return text.len == strlen(name) && strncasecmp(text.at, name, text.len) == 0;
}

static int64_t seconds_or(slice text, int64_t otherwise)
{
    uint64_t value;
    if (!slice_to_uint(text, 10, &value))
        return otherwise;
    return value < INT32_MAX ? (int64_t)value : INT32_MAX;
}

static int64_t time_or(slice text, int64_t otherwise)
{
    char copy[sizeof "Thu, 01 Jan 1970 00:00:00 GMT"];
    snprintf(copy, sizeof copy, "%.*s", SLICE_ARG(text));
    struct tm fields = {0};
    if (!strptime(copy, "%a, %d %b %Y %H:%M:%S GMT", &fields))
        return otherwise;
    const time_t time = timegm(&fields);
    return time < 0 ? 0 : time;
}

static void note_cache_control(nginx_terms *terms, slice list)
{
    while (list.len > 0) {
        slice value = slice_trim(slice_until(&list, ','));
        const slice name = slice_until(&value, '=');
        if (is_named(name, "max-age"))
            terms->max_age_s = seconds_or(value, 0);
        else if (is_named(name, "s-maxage"))
            terms->shared_max_age_s = seconds_or(value, 0);
        else if (is_named(name, "private") || is_named(name, "no-store") ||
                 is_named(name, "no-cache"))
            terms->is_private = true;
    }
}

void nginx_terms_note(nginx_terms *terms, slice name, slice value)
{
    value = slice_trim(value);
    if (is_named(name, "Cache-Control"))
        note_cache_control(terms, value);
    else if (is_named(name, "Set-Cookie") || (is_named(name, "Vary") && slice_is(value, "*")))
        terms->is_private = true;
    else if (is_named(name, "Age"))
        terms->age_s = seconds_or(value, INT32_MAX);
    else if (is_named(name, "X-Accel-Expires"))
        terms->left_s = seconds_or(value, NGINX_UNSTATED); /* an origin's may be "@TIME" */
    else if (is_named(name, "Date"))
        terms->date = time_or(value, NGINX_UNSTATED);
    else if (is_named(name, "Expires"))
        terms->expires = time_or(value, 0);
}

int64_t nginx_terms_max_age_s(const nginx_terms *terms)
{
    return terms->shared_max_age_s != NGINX_UNSTATED ? terms->shared_max_age_s : terms->max_age_s;
}

int64_t nginx_terms_left_s(const nginx_terms *terms)
{
    if (terms->left_s != NGINX_UNSTATED)
        return terms->left_s;
    int64_t lifetime_s = nginx_terms_max_age_s(terms);
    if (lifetime_s == NGINX_UNSTATED && terms->date != NGINX_UNSTATED)
        lifetime_s = terms->expires - terms->date;
    const int64_t left_s = lifetime_s - (terms->age_s > 0 ? terms->age_s : 0);
    return left_s > 0 ? left_s : 0;
}
