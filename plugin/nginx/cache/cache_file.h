/* The files of nginx's cache, in version 5 of the format, which dates from nginx 1.11.10. */
#ifndef PLUGIN_NGINX_CACHE_CACHE_FILE_H
#define PLUGIN_NGINX_CACHE_CACHE_FILE_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "digest/purge/tags.h"
#include "plugin/http/freshness.h"
#include "plugin/nginx/cache/note.h"
#include "plugin/nginx/cache/reasons.h"

/* The format's offsets have 16 bits. */
enum { NGINX_MAX_HEAD_BYTES = UINT16_MAX };

/* Its slices point into the bytes that were parsed. */
typedef struct nginx_file {
    slice key;
    slice head; /* as the upstream sent it, in its own protocol */
    nginx_note note;
    slice vary;        /* the names of the headers that choose among the key's files */
    cd_key variant;    /* with `vary`: the hash of the key and of their values */
    bool ignores_vary; /* the head has some that `vary` lacks, as 1.22 keeps only the last line */
    uint64_t status;   /* 0 unless the head is that of HTTP/1 */
    uint32_t stored;   /* when it was fetched or last revalidated, in Unix time */
    uint32_t valid_until; /* by nginx's rules */
    uint32_t stale_until; /* by its own stale-while-revalidate and stale-if-error */
    freshness freshness;
} nginx_file;

/* Takes a file's first bytes. Fails with CD_TRUNCATED if they end before its headers do. */
bool nginx_file_parse(cd_span head, nginx_file *file, cd_error *err);

/* A frame of HTTP/2 begins with the high byte of its length. */
static inline bool nginx_head_is_http2(slice head)
{
    return head.len > 0 && head.at[0] == 0;
}

/*
 * The lines of a head. FastCGI's are taken out of their records, in place, so `head` must be
 * writable and is of no other use afterwards.
 */
slice nginx_head_lines(char *head, size_t len);
/* Adds the tags of those lines. A head of HTTP/2 may have any, unless a note says which. */
void nginx_head_tags(slice lines, const nginx_note *note, slice tag_header, cd_tags *tags);

/* Makes an open file's entry stale from now on, unless it is already. Returns an errno, or 0. */
int nginx_file_expire(int fd, uint32_t now);
/* Makes an open file a miss for whoever still has it open, as open_file_cache does. */
void nginx_file_invalidate(int fd);

/* What a sibling may be told of a file. Times are Unix time. */
typedef struct nginx_sharing {
    uint32_t until;           /* 0 if siblings may not have it */
    uint32_t aged_since;      /* for an Age that gives a sibling no longer a TTL than ours */
    uint32_t came_aged_since; /* for the Age that it came with, plus its time here; 0 with none */
} nginx_sharing;

/* NGINX_ADVERTISED, or why its status or headers keep it from siblings. */
nginx_admission nginx_file_admission(const nginx_file *file);
nginx_sharing nginx_file_sharing(const nginx_file *file);

#endif
