/* The counters that the VMOD sends to peerd with `count`. */
#ifndef PLUGIN_VARNISH_COUNTERS_H
#define PLUGIN_VARNISH_COUNTERS_H

typedef enum counter {
#define TOTAL(id, name) COUNT_##id,
#define NOT_ADVERTISED(id, name, text, fix) COUNT_##id,
#define NOT_FETCHED(id, name, text, fix) COUNT_##id,
#include "plugin/varnish/counters.def"
    COUNTERS,
    NO_REASON = COUNTERS,
} counter;

/* With an id in hexadecimal after it, this counts each time that such a VCL becomes active. */
#define VCL_ID_COUNTER "varnish_vcl."

static inline const char *counter_name(counter which)
{
    static const char *const names[COUNTERS] = {
#define TOTAL(id, name) "varnish_" name,
#define NOT_ADVERTISED(id, name, text, fix) "varnish_" name,
#define NOT_FETCHED(id, name, text, fix) "varnish_" name,
#include "plugin/varnish/counters.def"
    };
    return names[which];
}

/* As the tables of reasons have it. */
static inline const char *reason_word(counter reason)
{
    return counter_name(reason) + sizeof "varnish_" - 1;
}

#endif
