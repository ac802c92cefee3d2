/* One line of a log, and the values that the formats of HTTP logs have in common. */
#ifndef REPLAY_LOG_FIELDS_RECORD_H
#define REPLAY_LOG_FIELDS_RECORD_H

#include "digest/replay/log/fields/caching.h"

/* One line, as far as its format tells. What it does not tell stays zero. */
typedef struct record {
    slice object;    /* a URL or a key, as written */
    uint64_t block;  /* or else the first of `blocks` numbered objects */
    uint64_t blocks; /* 0 unless the format numbers its objects */
    slice host;      /* for a URL that has none */
    slice query;     /* likewise */
    slice method;
    slice client;
    slice request_id;
    uint64_t time_ms;
    uint64_t size_bytes;
    caching caching;
    uint16_t status;       /* 0 if no response was sent */
    uint32_t joined_lines; /* earlier ones that seemed malformed, and were this record's start */
    bool has_time;
    bool has_size;
    bool has_status;
    bool has_range; /* which is in the parser, since few lines have one */
} record;

#define MAX_SIZE_BYTES (UINT64_C(1) << 48) /* so that sums of sizes do not overflow */

static inline bool field_is_absent(slice text)
{
    return text.len == 0 || (text.len == 1 && text.at[0] == '-');
}

/* Three digits, or one of the ways to say that there was no response. */
bool field_status(slice text, record *out);

/* A size that cannot be read is left unknown. */
void field_size(slice text, record *out);

/* GET /path HTTP/1.1. Anything else leaves a method that is not GET, or no object. */
void field_request_line(slice text, record *out);

/* Takes the text up to a closing quote off `rest`, which starts just after the opening one. */
slice field_take_quoted(slice *rest);

/* Whether it is an IPv4 or IPv6 address, with no port. */
bool field_is_address(slice text);

/* The first of a forwarded-for list, without its port, quotes or brackets. */
slice field_client_address(slice text);

#endif
