#include "peerd/node/unshared.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/purge/url.h"

/* 1.3 MB of reasons, and 5 MB for 262,144 URLs. */
enum { MAX_REASONS = 1 << 14, URL_BUCKETS = 1 << 15, BUCKET_SLOTS = 8 };

typedef struct url_slot {
    uint32_t tag; /* of the URL; 0 if the slot is free */
    cd_key key;
} url_slot;

typedef struct url_bucket {
    url_slot slots[BUCKET_SLOTS]; /* the newest first */
} url_bucket;

void unshared_init(unshared_log *log, uint64_t seed)
{
    *log = (unshared_log){seed};
    cd_lru_init(&log->reasons, sizeof(unshared_entry), seed);
}

void unshared_free(unshared_log *log)
{
    cd_lru_free(&log->reasons);
    free(log->urls);
}

static uint64_t hash_of(const unshared_log *log, slice host, slice path)
{
    uint64_t hash = log->seed;
    for (size_t i = 0; i < host.len; i++)
        hash = cd_hash_byte(hash, (char)tolower((unsigned char)host.at[i]));
    return cd_mix(cd_hash_text(cd_hash_byte(hash, '/'), slice_until(&path, '#')));
}

static uint32_t tag_of(uint64_t hash)
{
    return (uint32_t)(hash >> 32) | 1;
}

void unshared_note_url(unshared_log *log, slice url, const cd_key *key)
{
    if (!log->urls)
        log->urls = calloc(URL_BUCKETS, sizeof *log->urls);
    if (!log->urls)
        return;
    const cd_url_parts parts = cd_url_split(url);
    const uint64_t hash = hash_of(log, parts.host, parts.path);
    const url_slot newest = {tag_of(hash), *key};
    url_slot *slots = log->urls[hash % URL_BUCKETS].slots;
    size_t place = 0;
    while (place < BUCKET_SLOTS && memcmp(&slots[place], &newest, sizeof newest) != 0)
        place++;
    if (place == BUCKET_SLOTS) {
        place--;
        log->has_dropped_urls |= slots[place].tag != 0;
    }
    memmove(slots + 1, slots, place * sizeof *slots);
    slots[0] = newest;
}

static size_t add_keys(const unshared_log *log, uint64_t hash, cd_key *keys, size_t count)
{
    const url_slot *slots = log->urls[hash % URL_BUCKETS].slots;
    for (size_t i = 0; i < BUCKET_SLOTS && count < MAX_KEYS_OF_URL; i++) {
        bool is_new = slots[i].tag == tag_of(hash);
        for (size_t k = 0; k < count && is_new; k++)
            is_new = !cd_key_equal(&keys[k], &slots[i].key);
        if (is_new)
            keys[count++] = slots[i].key;
    }
    return count;
}

size_t unshared_find_keys(const unshared_log *log, slice url, cd_key keys[MAX_KEYS_OF_URL],
                          size_t count)
{
    if (!log->urls)
        return count;
    const cd_url_parts parts = cd_url_split(url);
    count = add_keys(log, hash_of(log, parts.host, parts.path), keys, count);
    return add_keys(log, hash_of(log, slice_of(""), parts.path), keys, count);
}

void unshared_note(unshared_log *log, const cd_key *key, unshared_kind kind, slice reason,
                   uint64_t now_ms)
{
    unshared_entry *entry = cd_lru_use(&log->reasons, cd_shorten(key), now_ms);
    if (!entry)
        return;
    entry->kind = kind;
    snprintf(entry->reason, sizeof entry->reason, "%.*s", SLICE_ARG(reason));
    cd_lru_trim(&log->reasons, MAX_REASONS);
}

void unshared_clear(unshared_log *log, const cd_key *key, unshared_kind kind)
{
    unshared_entry *entry = cd_lru_find(&log->reasons, cd_shorten(key));
    if (entry && entry->kind == kind)
        cd_lru_remove(&log->reasons, entry);
}

const unshared_entry *unshared_find(const unshared_log *log, const cd_key *key)
{
    return cd_lru_find(&log->reasons, cd_shorten(key));
}
