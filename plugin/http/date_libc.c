/* http_date.h for a proxy's module, which must not need libcurl. It takes only well-formed dates.
 */
#include <time.h>

#include "digest/util/options.h"
#include "plugin/http/date.h"

int64_t http_date_parse(slice text)
{
    static const char *const forms[] = {"%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT",
                                        "%a %b %d %H:%M:%S %Y"};
    char copy[64] = "";
    if (text.len >= sizeof copy)
        return HTTP_ABSENT;
    memcpy(copy, text.at, text.len);
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct tm parts = {0};
        if (!strptime(copy, forms[i], &parts))
            continue;
        const time_t time = timegm(&parts);
        return time < 0 ? 0 : time;
    }
    return HTTP_ABSENT;
}

void freshness_read_dated_header(freshness *f, slice name, slice value)
{
    if (slice_is_anycase(name, "date"))
        f->date = http_date_parse(slice_trim(value));
    else if (slice_is_anycase(name, "expires"))
        f->expires = http_date_parse(slice_trim(value));
    else
        freshness_read_header(f, name, value);
}
