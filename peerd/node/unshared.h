/*
 * What `digestctl why` needs of recent objects: the keys that a public URL was cached under, and
 * the last reason for which a key was not shared. Like the digest, it keeps hashes and no URLs.
 */
#ifndef PEERD_NODE_UNSHARED_H
#define PEERD_NODE_UNSHARED_H

#include "digest/core/lru.h"
#include "digest/core/slice.h"
#include "plugin/api/reasons.h"

enum { MAX_KEYS_OF_URL = 8 };

typedef struct unshared_entry {
    cd_lru_entry entry; /* its `used_ms` is when this happened */
    unshared_kind kind;
    char reason[32]; /* a name in a plugin's table, or one of the two below */
} unshared_entry;

#define REASON_UNCACHEABLE "uncacheable"
#define REASON_ORIGIN_FAILED "origin_failed"

typedef struct unshared_log {
    uint64_t seed;
    cd_lru reasons;
    struct url_bucket *urls; /* NULL until a key differs from its URL's */
    bool has_dropped_urls;
} unshared_log;

/* It must not move afterwards. One of all zeros may be freed too. */
void unshared_init(unshared_log *log, uint64_t seed);
void unshared_free(unshared_log *log);

/* The URL may be a path, if the host is unknown. Its scheme and its fragment are ignored. */
void unshared_note_url(unshared_log *log, slice url, const cd_key *key);
/* Adds the URL's keys to the `count` that `keys` has, unless they are there. Returns the sum. */
size_t unshared_find_keys(const unshared_log *log, slice url, cd_key keys[MAX_KEYS_OF_URL],
                          size_t count);

void unshared_note(unshared_log *log, const cd_key *key, unshared_kind kind, slice reason,
                   uint64_t now_ms);
/* Forgets the key's reason if it is of this kind. */
void unshared_clear(unshared_log *log, const cd_key *key, unshared_kind kind);
/* NULL if there is none. */
const unshared_entry *unshared_find(const unshared_log *log, const cd_key *key);

#endif
