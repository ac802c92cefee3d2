/* What the matcher, the index and the history agree on: the parts of a URL, and their hash. */
#ifndef CABDIGEST_PURGE_URL_H
#define CABDIGEST_PURGE_URL_H

#include "digest/purge/purge.h"

typedef struct cd_url_parts {
    bool is_url; /* or a path. Otherwise `path` is the whole text */
    slice host;  /* with its port, unless that is the default; empty for a path */
    slice path;  /* after its first slash, with any query and fragment */
} cd_url_parts;

cd_url_parts cd_url_split(slice text);

static inline slice cd_copy_url(const cd_copy *copy)
{
    return copy->url.len > 0 ? copy->url : copy->name;
}

static inline uint64_t cd_hash_byte(uint64_t hash, char c)
{
    hash = (hash ^ (unsigned char)c) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ hash >> 32;
}

static inline uint64_t cd_hash_text(uint64_t hash, slice text)
{
    for (size_t i = 0; i < text.len; i++)
        hash = cd_hash_byte(hash, text.at[i]);
    return hash;
}

#endif
