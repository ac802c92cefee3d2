/*
 * What Varnishes tell each other about an object (doc/internals/varnish.md). It needs only libc, so
 * that the parsers can be fuzzed.
 */
#ifndef VARNISH_EXCHANGE_H
#define VARNISH_EXCHANGE_H

#include "digest/core/slice.h"

enum { HASH_BYTES = 32 };

typedef struct hash_text {
    char text[2 * HASH_BYTES + 1];
} hash_text;

hash_text hash_to_text(const uint8_t hash[HASH_BYTES]);
bool hash_parse(slice text, uint8_t hash[HASH_BYTES]);

/* Names of request headers, with commas between them. All zeros is an empty list. */
typedef struct header_names {
    char text[512];
} header_names;

bool header_names_have(const header_names *names, slice name);
/* Adds those of a list such as Vary has. False if one is no token, or there is no room. */
bool header_names_add(header_names *names, slice list);

enum {
    COPY_HAS_ESI = 1 << 0,
    COPY_WAS_RECODED = 1 << 1, /* Varnish changed its Content-Encoding */
    COPY_HAS_NO_DATE = 1 << 2,
};

/* All that a stored object has besides its status, headers and body. */
typedef struct copy_description {
    double age_s; /* with the Age that the origin sent */
    double ttl_s;
    double grace_s;
    double keep_s;
    double fetched_s_ago; /* since the origin was asked */
    bool is_arriving;     /* the holder is still fetching it */

    uint64_t vcl_id; /* 0 from a released VMOD, which sends none of these three */
    unsigned flags;
    char storage[64];
} copy_description;

typedef struct copy_text {
    char text[320];
} copy_text;

copy_text copy_description_format(const copy_description *copy);
bool copy_description_parse(slice text, copy_description *copy);

/*
 * An object's descriptor in a drain is one word. Decoded, it has a line each for the hash, the URL,
 * and the request headers that select the variant. All zeros is an empty one.
 */
typedef struct descriptor {
    size_t len;
    char text[8192];
} descriptor;

/* These two are false if there is no room. */
bool descriptor_add(descriptor *word, slice text);
bool descriptor_end_line(descriptor *word);

enum { MAX_VARIANT_HEADERS = 16 };

/* The strings point into `bytes`, so it must stay in place. */
typedef struct described_object {
    uint8_t hash[HASH_BYTES];
    slice host;
    const char *path;
    size_t header_count;
    const char *headers[MAX_VARIANT_HEADERS]; /* "Name:value" */
    char bytes[sizeof(descriptor)];
} described_object;

bool descriptor_parse(slice word, described_object *object);

#endif
