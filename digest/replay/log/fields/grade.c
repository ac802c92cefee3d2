#include "digest/replay/log/fields/grade.h"

#include <strings.h>

#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/range.h"
#include "digest/replay/log/fields/record.h"
#include "digest/replay/log/fields/timestamp.h"
#include "digest/util/options.h"

bool value_is_method(slice value)
{
    static const char *const methods[] = {"GET",   "HEAD",    "POST",  "PUT",     "DELETE",
                                          "PATCH", "OPTIONS", "PURGE", "CONNECT", "PROPFIND",
                                          "TRACE", "REPORT",  "BAN",   "MKCOL"};
    for (size_t i = 0; i < COUNT_OF(methods); i++)
        if (value.len == strlen(methods[i]) && strncasecmp(value.at, methods[i], value.len) == 0)
            return true;
    return false;
}

bool value_is_domain(slice value)
{
    const slice name = slice_until(&value, ':');
    size_t last_label = 0;
    if (value.len > 0 && !slice_to_uint(value, 10, &(uint64_t){0}))
        return false;
    for (size_t i = 0; i < name.len; i++) {
        const char c = name.at[i];
        if (c == '.')
            last_label = i + 1;
        else if (!is_letter(c) && !is_digit(c) && c != '-' && c != '_')
            return false;
    }
    return last_label > 1 && last_label + 2 <= name.len && is_letter(name.at[last_label]) &&
           is_letter(name.at[last_label + 1]);
}

static grade grade_of(bool is_typical, bool is_possible)
{
    return is_typical ? GRADE_TYPICAL : is_possible ? GRADE_POSSIBLE : GRADE_MISFIT;
}

static grade grade_url(slice value)
{
    /* Log shippers call the file that they read "path". */
    if (value_is_method(value) || slice_starts(value, "/var/log/"))
        return GRADE_MISFIT;
    return grade_of(slice_has(value, "/"), true);
}

static grade grade_time(slice value)
{
    uint64_t ms;
    if (timestamp_parse(value, &(date_style){0}, &ms))
        return grade_of(ms >= FIRST_DATE_MS, true);
    const bool is_time_of_day =
        value.len >= 4 && is_digit(value.at[0]) && (value.at[1] == ':' || value.at[2] == ':');
    return grade_of(is_time_of_day, false);
}

grade grade_value(role r, slice value)
{
    record rec = {0};
    bool flag;
    double ms;
    switch (r) {
    case ROLE_URL:
        return grade_url(value);
    case ROLE_QUERY:
        return grade_of(slice_has(value, "="), !slice_has(value, " "));
    case ROLE_HOST:
        return grade_of(value_is_domain(value), !slice_has(value, " ") && !slice_has(value, "/"));
    case ROLE_TIME:
    case ROLE_DATE:
    case ROLE_EXPIRES:
        return grade_time(value);
    case ROLE_METHOD:
        return grade_of(value_is_method(value), false);
    case ROLE_STATUS:
        flag = field_status(value, &rec);
        return grade_of(rec.status >= 100 && rec.status < 600, flag && rec.status < 100);
    case ROLE_SIZE:
        field_size(value, &rec);
        return grade_of(rec.size_bytes > 0, rec.has_size);
    case ROLE_CLIENT:
        return grade_of(field_is_address(field_client_address(value)), true);
    case ROLE_RANGE:
        return grade_of(range_parse(value).kind != RANGE_NONE, false);
    case ROLE_CACHE:
        return grade_of(caching_read_status(value, &rec.caching), caching_read_flag(value, &flag));
    case ROLE_CACHEABLE:
        return grade_of(caching_read_flag(value, &flag), false);
    case ROLE_CACHE_CONTROL:
        return grade_of(caching_read_control(value, &rec.caching), false);
    case ROLE_TTL:
    case ROLE_ORIGIN_TIME:
        flag = caching_read_duration(value, UNIT_PLAIN, &ms);
        return grade_of(flag && ms > 0, flag || slice_is(value, "-1"));
    default:
        return GRADE_POSSIBLE;
    }
}
