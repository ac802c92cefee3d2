/* Squid's access log: the requests that it served, and the outcomes of its sibling fetches. */
#ifndef PLUGIN_SQUID_LOG_ACCESS_LOG_H
#define PLUGIN_SQUID_LOG_ACCESS_LOG_H

#include "plugin/api/plugin.h"
#include "plugin/squid/log/variant.h"

/* Only the first character of Authorization and of Vary is logged. */
#define SQUID_LOG_FORMAT                                                                    \
    "%ts.%03tu %>a %rm %Ss %03>Hs %Sh %<a %{peerd_}note %tr %<st %#{Cache-Control}>h %#>ru" \
    " %la %lp %<A %<sh %#.1{Authorization}>h %#{Pragma}>h %#.1{Vary}<h %#{Age}<h"           \
    " \"%{Date}<h\" \"%{Expires}<h\" \"%{Last-Modified}<h\" \"%{Cache-Control}<h\""         \
    " id=%#{store-id}note notes=%{peerd_notes_}note"

/* For responses with Vary. */
#define SQUID_VARIED_LOG_FORMAT SQUID_LOG_FORMAT " vary=%#{Vary}<h " SQUID_VARIANT_FORMAT

/* For methods that may change the URLs which the response names. */
#define SQUID_WRITE_LOG_FORMAT \
    SQUID_LOG_FORMAT " location=%#{Location}<h content_location=%#{Content-Location}<h"

/* For requests that Squid does not forward, mostly hits. The full format slows a hit by a sixth. */
#define SQUID_BRIEF_LOG_FORMAT \
    "%ts.%03tu %>a %rm %Ss %03>Hs HIER_NONE - - 0 %<st - %#>ru id=%#{store-id}note"

/* One line. A field that the line lacks is empty or 0. */
typedef struct squid_request {
    uint64_t time_ms; /* when the request finished */
    uint64_t elapsed_ms;
    slice client;
    slice method;
    slice url;
    bool url_escaped;
    slice store_id;
    slice stored_as; /* the Store-ID or else the URL, decoded; set by squid_request_key() */
    slice result;    /* such as TCP_MISS */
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

    bool tried_sibling; /* Squid sent the request to a sibling, whatever came of that */
    bool is_unshared;   /* our lines did not call the helper for it */
    bool kept_copy;     /* the keep rule let Squid store a sibling's response */
    bool is_bumped;     /* it came through a TLS tunnel that Squid decrypts */
    slice vary_names;
    slice variant_values; /* as SQUID_VARIANT_FORMAT */
    slice location;
    slice content_location;
} squid_request;

/* Takes any of our formats, with or without the NAME=VALUE fields at their ends, or Squid's native
 * one. */
bool squid_access_log_parse(slice line, squid_request *out);

/* The time that starts a line of either log, or 0. */
uint64_t squid_log_time_ms(slice line);

/* Also sets `stored_as`, which may point into `room`. */
cd_key squid_request_key(cd_hasher *hasher, squid_request *r, cd_buf *room);

/* Served without asking the origin. Squid also logs a hit when it refuses a stale copy with 504. */
static inline bool squid_is_hit(const squid_request *r)
{
    return slice_starts(r->result, "TCP_") && slice_has(r->result, "_HIT") &&
           !slice_has(r->result, "NEGATIVE") && r->status != 504;
}

/* Squid asked an origin or a parent, and no sibling answered in its place. */
static inline bool squid_went_upstream(const squid_request *r)
{
    return !slice_has(r->hierarchy, "SIBLING") && !slice_has(r->hierarchy, "HIER_NONE");
}

#endif
