/* Cache policies. Each is a file behind this interface. */
#ifndef REPLAY_POLICY_H
#define REPLAY_POLICY_H

#include "digest/key.h"

/* What one request did to the cache. A miss admits its key. */
typedef struct cache_event {
    bool hit;
    bool evicted;
    cd_key victim;
} cache_event;

typedef struct policy {
    const char *name;
    void *(*create)(uint32_t capacity); /* NULL when out of memory */
    void (*destroy)(void *cache);
    bool (*access)(void *cache, const cd_key *key, cache_event *event); /* false likewise */
} policy;

extern const policy policy_lru;

#endif
