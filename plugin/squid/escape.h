/* Squid's %#>ru is the URL of the store key, percent-encoded once more. */
#ifndef PLUGIN_SQUID_ESCAPE_H
#define PLUGIN_SQUID_ESCAPE_H

#include "cabdigest/buf.h"
#include "digest/util/slice.h"

/* Appends `text`, decoded once. Controls and spaces stay encoded, so the result is still a word. */
void squid_unescape(slice text, cd_buf *out);

#endif
