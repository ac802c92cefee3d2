/* The files of nginx's cache, in version 5 of the format, which dates from nginx 1.11.10. */
#ifndef PLUGIN_NGINX_CACHE_FILE_H
#define PLUGIN_NGINX_CACHE_FILE_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "plugin/common/freshness.h"

/* The format's offsets have 16 bits. */
enum { NGINX_MAX_HEAD_BYTES = UINT16_MAX };

/* Its slices point into the bytes that were parsed. */
typedef struct nginx_file {
    slice key;
    slice vary;     /* the names of the headers that choose among the key's files */
    cd_key variant; /* with `vary`: the hash of the key and of their values */
    uint64_t status;
    uint32_t stored;      /* when it was fetched or last revalidated, in Unix time */
    uint32_t valid_until; /* by nginx's rules */
    freshness freshness;
} nginx_file;

/* Takes a file's first bytes. Fails with CD_TRUNCATED if they end before its headers do. */
bool nginx_file_parse(cd_span head, nginx_file *file, cd_error *err);

/* Until when siblings may have it, in Unix time. 0 if they may not. */
uint32_t nginx_file_shared_until(const nginx_file *file);

/* The Age to send, so that a sibling's TTL from Cache-Control is no longer than ours. */
int64_t nginx_file_age_s(const nginx_file *file, uint32_t now);

#endif
