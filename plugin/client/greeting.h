/* How a proxy and peerd tell each other what they can do. It needs only libc. */
#ifndef PLUGIN_CLIENT_GREETING_H
#define PLUGIN_CLIENT_GREETING_H

#include "digest/core/slice.h"
#include "plugin/client/peerd_client.h"

/* "nginx", "varnish", "squid", "other" or "unknown". */
const char *proxy_name(peerd_proxy proxy);
/* A word that is none of those is PEERD_OTHER_PROXY. */
peerd_proxy proxy_named(slice name);

typedef struct feature_list {
    char text[192];
} feature_list;

feature_list features_format(unsigned features, char separator);
/* Skips the words that it does not know. */
unsigned features_parse(slice list, char separator);

typedef struct greeting_line {
    char text[256];
} greeting_line;

/* The argument of `hello`. */
greeting_line greeting_format(peerd_proxy kind, unsigned features);
/* Takes the text of a notice. False unless it is peerd's answer to `hello`. */
bool greeting_parse_notice(slice notice, unsigned *features);

#endif
