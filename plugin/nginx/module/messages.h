/*
 * What passes between the module and a sibling's proxy. doc/internals/nginx.md has the protocol.
 * This needs nothing of nginx, so that it can be fuzzed.
 */
#ifndef PLUGIN_NGINX_MODULE_MESSAGES_H
#define PLUGIN_NGINX_MODULE_MESSAGES_H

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
} entry_info;

/* Its slices point into the bytes that were parsed. */
typedef struct response_head {
    size_t bytes; /* with the empty line */
    unsigned status;
    int64_t content_length; /* or HTTP_ABSENT */
    bool is_chunked;
    bool closes;
    bool has_vary;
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

/*
 * Writes the head of another proxy's response without what that proxy added. `out` has room for
 * all of `head`. Returns the length.
 */
size_t head_without_hop(slice head, bool states_time_left, char *out);

/* Finds the end of a chunked body. It starts as zeros. */
typedef struct chunk_scanner {
    uint64_t next; /* the offset of the next size line, or of the next trailer */
    bool is_in_trailers;
    bool is_after_data;
} chunk_scanner;

/* Takes all of the body that has come. With PARSE_DONE, `next` is its length. */
parse_result chunks_scan(chunk_scanner *scanner, slice body);

#endif
