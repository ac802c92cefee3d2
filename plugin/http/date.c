#include "plugin/http/date.h"

#include <time.h>

/* East of Greenwich. Only GMT is valid, but some origins write their own zone's offset. */
static int64_t zone_offset_s(slice zone)
{
    uint64_t digits;
    zone = slice_word(&zone);
    if (zone.len != 5 || !slice_to_uint(slice_from(zone, 1), 10, &digits))
        return 0;
    return (zone.at[0] == '-' ? -60 : 60) * (int64_t)(digits / 100 * 60 + digits % 100);
}

int64_t http_date_parse(slice text)
{
    static const char *const forms[] = {" %d %b %y %T", " %d %b %Y %T", " %d-%b-%y %T",
                                        " %d-%b-%Y %T", " %b %d %T %Y"};
    char copy[64] = "";
    text = slice_trim(text);
    if (text.len == 0 || text.len >= sizeof copy)
        return HTTP_ABSENT;
    memcpy(copy, text.at, text.len);
    const char *date = strptime(copy, "%a", &(struct tm){0});
    date = date ? date + (*date == ',') : copy;
    for (size_t i = 0; i < sizeof forms / sizeof *forms; i++) {
        struct tm parts = {0};
        const char *zone = strptime(date, forms[i], &parts);
        if (!zone)
            continue;
        const int64_t time = timegm(&parts) - zone_offset_s(slice_of(zone));
        return time < 0 ? 0 : time;
    }
    return HTTP_ABSENT;
}

void freshness_read_dated_header(freshness *f, slice name, slice value)
{
    if (slice_is_anycase(name, "date"))
        f->date = http_date_parse(value);
    else if (slice_is_anycase(name, "expires"))
        f->expires = http_date_parse(value);
    else
        freshness_read_header(f, name, value);
}
