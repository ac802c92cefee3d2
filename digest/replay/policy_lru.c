/* Least recently used. Nodes form a ring through node 0; the index's tags point into it. */
#include <stdlib.h>

#include "digest/keyset.h"
#include "digest/replay/policy.h"

typedef struct node {
    cd_key key;
    uint32_t newer;
    uint32_t older;
} node;

typedef struct lru {
    cd_keyset *index;
    node *nodes;
    uint32_t count;
    uint32_t capacity;
} lru;

static void destroy(void *self)
{
    lru *cache = self;
    cd_keyset_free(cache->index);
    free(cache->nodes);
    free(cache);
}

static void *create(uint32_t capacity)
{
    lru *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    cache->capacity = capacity;
    cache->index = cd_keyset_new(0);
    cache->nodes = calloc((size_t)capacity + 1, sizeof *cache->nodes);
    if (cache->index && cache->nodes)
        return cache;
    destroy(cache);
    return NULL;
}

static void unlink_node(node *nodes, uint32_t n)
{
    nodes[nodes[n].newer].older = nodes[n].older;
    nodes[nodes[n].older].newer = nodes[n].newer;
}

static void link_newest(node *nodes, uint32_t n)
{
    nodes[n].newer = 0;
    nodes[n].older = nodes[0].older;
    nodes[nodes[0].older].newer = n;
    nodes[0].older = n;
}

static bool access_key(void *self, const cd_key *key, cache_event *event)
{
    lru *cache = self;
    bool added;
    cd_entry *entry = cd_keyset_put(cache->index, key, CD_NEVER, &added);
    if (!entry)
        return false;
    event->hit = !added;
    event->evicted = added && cache->count == cache->capacity;
    if (added)
        entry->tag = event->evicted ? cache->nodes[0].newer : ++cache->count;
    const uint32_t n = entry->tag;
    if (event->hit || event->evicted)
        unlink_node(cache->nodes, n);
    if (event->evicted) {
        event->victim = cache->nodes[n].key;
        cd_keyset_remove(cache->index, &event->victim, NULL);
    }
    cache->nodes[n].key = *key;
    link_newest(cache->nodes, n);
    return true;
}

const policy policy_lru = {
    .name = "lru", .create = create, .destroy = destroy, .access = access_key};
