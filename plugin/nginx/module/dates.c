/* plugin/common/http_date.h with nginx's parser, so that the module does not need libcurl. */
#include "plugin/common/http_date.h"
#include "plugin/nginx/module/api.h"

int64_t http_date_parse(slice text)
{
    u_char copy[64];
    if (text.len > sizeof copy)
        return HTTP_ABSENT;
    memcpy(copy, text.at, text.len);
    const time_t time = ngx_parse_http_time(copy, text.len);
    return time < 0 ? HTTP_ABSENT : time;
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
