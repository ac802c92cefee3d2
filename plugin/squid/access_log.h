/* Squid's access log: the requests that it served, and how its questions to siblings ended. */
#ifndef PLUGIN_SQUID_ACCESS_LOG_H
#define PLUGIN_SQUID_ACCESS_LOG_H

#include "plugin/common/plugin.h"

/* Of Authorization and Vary it has the first letter only. */
#define SQUID_LOG_FORMAT                                                                    \
    "%ts.%03tu %>a %rm %Ss %03>Hs %Sh %<a %{peerd_}note %tr %<st %#{Cache-Control}>h %#>ru" \
    " %la %lp %<A %<sh %#.1{Authorization}>h %#{Pragma}>h %#.1{Vary}<h %#{Age}<h"           \
    " \"%{Date}<h\" \"%{Expires}<h\" \"%{Last-Modified}<h\" \"%{Cache-Control}<h\""

/* For what Squid answers by itself, hits above all. The whole format would slow a hit by a sixth.
 */
#define SQUID_BRIEF_LOG_FORMAT "%ts.%03tu %>a %rm %Ss %03>Hs HIER_NONE - - 0 %<st - %#>ru"

/* One line. What it lacks is empty or 0. */
typedef struct squid_request {
    uint64_t time_ms; /* at its end */
    uint64_t elapsed_ms;
    slice method;
    slice url;
    bool url_escaped;
    slice result; /* such as TCP_MISS */
    uint64_t status;
    slice hierarchy;
    slice named;  /* the siblings that we named, joined by commas */
    slice server; /* the address of what served it */
    uint64_t sent_bytes;
    slice request_control;

    bool detailed; /* it has the fields that follow the URL, which are these */
    slice local_host;
    uint64_t local_port;
    slice server_name;
    uint64_t header_bytes;
    bool authorized;
    slice pragma;
    slice vary;
    uint64_t age_s;
    slice date;
    slice expires;
    slice modified;
    slice reply_control;
} squid_request;

/* Takes either of our formats, or Squid's native one. */
bool squid_access_log_parse(slice line, squid_request *out);

/* The time that starts a line of either log, or 0. */
uint64_t squid_log_time_ms(slice line);

cd_key squid_request_key(cd_hasher *hasher, const squid_request *r);

/* Served from the cache, without asking the origin. Refusing a stale copy is logged as a hit. */
static inline bool squid_is_hit(const squid_request *r)
{
    return slice_starts(r->result, "TCP_") && slice_has(r->result, "_HIT") &&
           !slice_has(r->result, "NEGATIVE") && r->status != 504;
}

#endif
