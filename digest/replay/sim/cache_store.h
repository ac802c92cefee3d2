/*
 * The storage that all cache policies share: objects found by key, each in one of a few queues that
 * run from oldest to newest. An object's weight is 1, or its size where the capacity is in bytes.
 */
#ifndef REPLAY_CACHE_STORE_H
#define REPLAY_CACHE_STORE_H

#include "cabdigest/buf.h"
#include "cabdigest/key.h"
#include "digest/core/assert.h"
#include "digest/replay/sim/expiry_heap.h"

/* Objects are named by index. Those below QUEUES are the queues' heads, so 0 can mean "none". */
typedef uint32_t object_id;

/* Each policy names the queues as it likes. The last is for objects that are tracked but not cached
 * (ghosts). */
enum { QUEUES = 4, GHOSTS = QUEUES - 1, NO_QUEUE = QUEUES };

typedef struct object {
    cd_key key;
    object_id newer; /* a ring through the queue's head */
    object_id older;
    object_id chain; /* the next in its bucket, or the next free one */
    uint32_t weight;
    uint64_t stamp; /* this and `uses` are the policy's, and start at 0 */
    uint32_t uses;
    uint8_t queue;
} object;

typedef struct cache_store {
    object *objects; /* moves when the store grows */
    object_id *buckets;
    uint32_t bucket_mask;
    uint32_t room;
    uint32_t high;  /* no id from here on has been used */
    uint32_t count; /* ghosts included */
    object_id free;
    uint64_t weights[QUEUES];
    uint64_t capacity; /* in weight */
    cd_buf *victims;   /* borrowed; gets the key of each object evicted */
    expiry_heap expiries;
} cache_store;

/* False when out of memory. Free the store either way. */
bool store_init(cache_store *s, uint64_t capacity);
void store_free(cache_store *s);

/* Adds an absent key as the newest of a queue. 0 when out of memory. */
object_id store_add(cache_store *s, const cd_key *key, uint32_t weight, unsigned queue);
/* Removes an object without reporting an eviction. */
void store_remove(cache_store *s, object_id id);
/* Reports that an object has left the cache. It must then be removed, or become a ghost. */
void store_report_victim(cache_store *s, object_id id);
/* Reports and removes. */
void store_evict(cache_store *s, object_id id);
void store_set_weight(cache_store *s, object_id id, uint32_t weight);

static inline object_id *store_bucket(const cache_store *s, const cd_key *key)
{
    uint32_t hash;
    memcpy(&hash, key->bytes + 4, sizeof hash);
    return &s->buckets[hash & s->bucket_mask];
}

static inline object_id store_find(const cache_store *s, const cd_key *key)
{
    object_id id = *store_bucket(s, key);
    while (id && !cd_key_equal(&s->objects[id].key, key))
        id = s->objects[id].chain;
    return id;
}

/* Whether this is an object in the cache: not 0, a ghost or a free id. */
static inline bool store_is_cached(const cache_store *s, object_id id)
{
    return id >= QUEUES && s->objects[id].queue < GHOSTS;
}

static inline uint64_t store_cached_weight(const cache_store *s)
{
    return s->weights[0] + s->weights[1] + s->weights[2];
}

/* 0 if the queue is empty. */
static inline object_id store_oldest(const cache_store *s, unsigned queue)
{
    const object_id id = s->objects[queue].newer;
    return id == queue ? 0 : id;
}

static inline void store_unlink(cache_store *s, object_id id)
{
    const object *o = &s->objects[id];
    CD_ASSERT(id >= QUEUES && o->queue < QUEUES && s->weights[o->queue] >= o->weight);
    s->objects[o->newer].older = o->older;
    s->objects[o->older].newer = o->newer;
    s->weights[o->queue] -= o->weight;
}

static inline void store_link(cache_store *s, object_id id, unsigned queue)
{
    object *o = &s->objects[id];
    o->queue = (uint8_t)queue;
    o->newer = queue;
    o->older = s->objects[queue].older;
    s->objects[o->older].newer = id;
    s->objects[queue].older = id;
    s->weights[queue] += o->weight;
}

/* Makes an object the newest of a queue, which may be its own. */
static inline void store_move(cache_store *s, object_id id, unsigned queue)
{
    store_unlink(s, id);
    store_link(s, id, queue);
}

#endif
