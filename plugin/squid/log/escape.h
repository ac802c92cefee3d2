/* Undoes the percent-encoding that a logformat's %# adds. */
#ifndef PLUGIN_SQUID_LOG_ESCAPE_H
#define PLUGIN_SQUID_LOG_ESCAPE_H

#include "cabdigest/buf.h"
#include "digest/core/slice.h"

/* Appends `text`, decoded once. Controls and spaces stay encoded, so the result is still a word. */
void squid_unescape(slice text, cd_buf *out);

/* The same, with a result that is in `room` or in `text`. It is empty when out of memory. */
slice squid_decode(slice text, cd_buf *room);
/* For a header's value, whose spaces are decoded too. */
slice squid_decode_header(slice text, cd_buf *room);

#endif
