/* Squid's access log: the requests that it served, and the outcomes of its sibling fetches. */
#ifndef PLUGIN_SQUID_ACCESS_LOG_H
#define PLUGIN_SQUID_ACCESS_LOG_H

#include "plugin/common/plugin.h"

/* Only the first character of Authorization and of Vary is logged. */
#define SQUID_LOG_FORMAT                                                                    \
    "%ts.%03tu %>a %rm %Ss %03>Hs %Sh %<a %{peerd_}note %tr %<st %#{Cache-Control}>h %#>ru" \
    " %la %lp %<A %<sh %#.1{Authorization}>h %#{Pragma}>h %#.1{Vary}<h %#{Age}<h"           \
    " \"%{Date}<h\" \"%{Expires}<h\" \"%{Last-Modified}<h\" \"%{Cache-Control}<h\""

/* For requests that Squid does not forward, mostly hits. The full format slows a hit by a sixth. */
#define SQUID_BRIEF_LOG_FORMAT "%ts.%03tu %>a %rm %Ss %03>Hs HIER_NONE - - 0 %<st - %#>ru"

/* One line. A field that the line lacks is empty or 0. */
typedef struct squid_request {
    uint64_t time_ms; /* when the request finished */
    uint64_t elapsed_ms;
    slice method;
    slice url;
    bool url_escaped;
    slice result; /* such as TCP_MISS */
    uint64_t status;
    slice hierarchy;
    slice selected; /* the siblings that peerd selected, joined by commas */
    slice server;   /* the address of the origin or peer */
    uint64_t sent_bytes;
    slice request_control;

    bool detailed; /* the line has the full format, with the fields below */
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

/* Served without asking the origin. Squid also logs a hit when it refuses a stale copy with 504. */
static inline bool squid_is_hit(const squid_request *r)
{
    return slice_starts(r->result, "TCP_") && slice_has(r->result, "_HIT") &&
           !slice_has(r->result, "NEGATIVE") && r->status != 504;
}

#endif
