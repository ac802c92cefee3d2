/*
 * What Squid and peerd-squid-helper say to each other.
 *
 *     ID URL STORE-ID RESULT RANGE VARIANT... -
 *     ID OK peerd_=NAME... [peerd_keep_=1]     the siblings to ask, and whether to store their copy
 *     ID ERR                                   go to the origin
 *
 * A field that is absent is "-". The released configuration gives only the URL.
 */
#ifndef PLUGIN_SQUID_HELPER_PROTOCOL_H
#define PLUGIN_SQUID_HELPER_PROTOCOL_H

#include "plugin/squid/log/variant.h"

#define HELPER_FORMAT "%#>ru %#{store-id}note %Ss %#{Range}>h " SQUID_VARIANT_FORMAT

/* How many queries Squid may have open at once. */
enum { HELPER_CONCURRENCY = 4000 };

#endif
