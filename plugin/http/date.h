/* HTTP dates (RFC 9110, section 5.6.7). Needs only libc. */
#ifndef PLUGIN_HTTP_DATE_H
#define PLUGIN_HTTP_DATE_H

#include "plugin/http/freshness.h"

/* Takes any of the three forms. Returns Unix time, 0 before 1970, or HTTP_ABSENT if invalid. */
int64_t http_date_parse(slice text);

/* As freshness_read_header, and reads Date and Expires too. */
void freshness_read_dated_header(freshness *f, slice name, slice value);

#endif
