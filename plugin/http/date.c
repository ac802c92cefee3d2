#include "plugin/http/date.h"

#include <curl/curl.h>

int64_t http_date_parse(slice text)
{
    char copy[64] = "";
    /* libcurl would also take a date without a time, such as the number 20300101. */
    if (text.len == 0 || text.len >= sizeof copy || !slice_has(text, ":"))
        return HTTP_ABSENT;
    memcpy(copy, text.at, text.len);
    copy[strcspn(copy, ";")] = '\0'; /* old browsers append "; length=N" */
    const time_t time = curl_getdate(copy, NULL);
    if (time == -1)
        return HTTP_ABSENT;
    return time < 0 ? 0 : time;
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
