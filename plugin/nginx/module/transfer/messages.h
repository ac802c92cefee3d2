/*
 * What passes between the module and a sibling's proxy. doc/internals/nginx.md has the protocol.
 * This needs nothing of nginx, so that it can be fuzzed.
 */
#ifndef PLUGIN_NGINX_MODULE_TRANSFER_MESSAGES_H
#define PLUGIN_NGINX_MODULE_TRANSFER_MESSAGES_H

#include "plugin/http/freshness.h"
#include "plugin/nginx/cache/mesh_url.h"

enum { MAX_HEAD_BYTES = 64 << 10, KEY_CHECK_BYTES = 20 };

typedef enum parse_result {
    PARSE_DONE,
    PARSE_MORE,
    PARSE_INVALID,
} parse_result;

/* Peerd-Want: an entry of the sibling's cache, named without its key, which may hold a cookie. */
typedef struct entry_request {
    slice zone;
    cd_key name;     /* of the key's main file */
    slice key_check; /* the key's SHA-1 in hexadecimal, against MD5 collisions */
    bool has_variant;
    cd_key variant;
} entry_request;

bool entry_request_parse(slice value, entry_request *request);

/* Peerd-Entry: the body is a cache entry, which is the origin's head and then its body. */
typedef struct entry_info {
    uint64_t head_bytes; /* 0 for an intercepted error, of which nginx keeps only the status */
    uint64_t fresh_ms;
    uint64_t stale_while_revalidate_s;
    uint64_t stale_if_error_s;
    uint64_t is_variant;
    uint64_t error_status;
    /* Released modules send none of these. */
    uint64_t stale_ms;    /* since it expired, if `fresh_ms` is 0 */
    uint64_t age_s;       /* since the origin last sent or confirmed it */
    uint64_t audience;    /* an entry_audience */
    uint64_t is_arriving; /* its holder is still fetching it */
} entry_info;

/* Its slices point into the bytes that were parsed. */
typedef struct response_head {
    size_t bytes; /* with the empty line */
    unsigned status;
    int64_t content_length; /* or HTTP_ABSENT */
    bool is_chunked;
    bool closes;
    bool is_encoded;
    freshness freshness;

    bool has_entry;
    entry_info entry;
    slice wanted_vary; /* Peerd-Vary: the entry has variants, by these headers */
} response_head;

/* Parses the head at the start of `bytes`. */
parse_result response_head_parse(slice bytes, response_head *head);

/* Takes the next header off a parsed head whose status line is gone. False at its end. */
bool head_next_header(slice *rest, slice *name, slice *value);
/* The headers of a parsed head. */
slice head_headers(slice head);

/* The value of the last header with this name, in any case. Its `at` is NULL if there is none. */
slice head_value(slice head, slice name);
/* Takes the next name off the value of a Vary, as nginx separates them. Empty at its end. */
slice vary_next_name(slice *list);
bool vary_has(slice list, slice name);
/* Whether `list` has every name in the head's Vary lines. nginx 1.22 heeds only the last. */
bool head_varies_within(slice head, slice list);

/*
 * Writes the head of another proxy's response without what that proxy added. `out` has room for
 * all of `head`. Returns the length.
 */
size_t head_without_hop(slice head, bool states_time_left, char *out);

/* It starts as zeros. */
typedef struct chunk_decoder {
    enum { CHUNK_SIZE, CHUNK_EXTENSION, CHUNK_DATA, CHUNK_END, CHUNK_TRAILER, CHUNK_DONE } state;
    uint64_t left;      /* of this chunk */
    size_t line_len;    /* so far, without any CR */
    size_t trailer_len; /* of all the trailers */
} chunk_decoder;

/*
 * Decodes the next `*len` bytes of a chunked body in place, and sets `*len` to the data among them.
 * Bytes after the body's end are invalid.
 */
parse_result chunks_decode(chunk_decoder *decoder, char *bytes, size_t *len);

#endif
