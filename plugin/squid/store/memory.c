#include "plugin/squid/store/memory.h"

#include <stdlib.h>

#include "cabdigest/buf.h"
#include "digest/core/assert.h"

enum { SWEEP_BATCH = 8192 };

/* A circular LRU list, from the newest to the oldest. Object 0 is its sentinel. */
typedef struct object {
    cd_key key;
    uint32_t newer;
    uint32_t older;      /* in a spare object, the next on the free list */
    uint32_t pages;      /* 0 if it is spare */
    uint32_t generation; /* the last reconciliation in which it was offered or confirmed */
} object;

struct squid_memory {
    const model_callbacks *callbacks;
    cd_keyset *index; /* each key's object, as its tag */
    cd_buf objects;
    uint32_t spare;

    uint64_t capacity_pages;
    uint64_t used_pages;
    uint64_t last_eviction_s;
    uint64_t guesses;
    uint32_t generation;
    uint32_t swept;
};

static object *object_at(const squid_memory *m, uint32_t i)
{
    CD_ASSERT(i < m->objects.len / sizeof(object));
    return (object *)(void *)m->objects.data + i;
}

static uint32_t object_count(const squid_memory *m)
{
    return (uint32_t)(m->objects.len / sizeof(object));
}

squid_memory *squid_memory_new(uint64_t capacity_bytes, uint64_t seed,
                               const model_callbacks *callbacks)
{
    squid_memory *m = calloc(1, sizeof *m);
    if (!m)
        return NULL;
    m->callbacks = callbacks;
    squid_memory_set_capacity(m, capacity_bytes);
    cd_buf_put(&m->objects, &(object){0}, sizeof(object));
    m->index = cd_keyset_new(seed);
    if (m->index && !m->objects.failed)
        return m;
    squid_memory_free(m);
    return NULL;
}

void squid_memory_free(squid_memory *m)
{
    if (!m)
        return;
    cd_keyset_free(m->index);
    cd_buf_free(&m->objects);
    free(m);
}

void squid_memory_set_capacity(squid_memory *m, uint64_t capacity_bytes)
{
    m->capacity_pages = capacity_bytes / SQUID_PAGE_BYTES;
}

size_t squid_memory_count(const squid_memory *m)
{
    return cd_keyset_count(m->index);
}

uint64_t squid_memory_guesses(const squid_memory *m)
{
    return m->guesses;
}

static uint32_t find(const squid_memory *m, const cd_key *key)
{
    const cd_entry *entry = m ? cd_keyset_find(m->index, key) : NULL;
    return entry ? entry->tag : 0;
}

bool squid_memory_has(const squid_memory *m, const cd_key *key)
{
    return find(m, key) != 0;
}

static void unlink_object(squid_memory *m, uint32_t i)
{
    const object *o = object_at(m, i);
    CD_ASSERT(object_at(m, o->newer)->older == i && object_at(m, o->older)->newer == i);
    object_at(m, o->newer)->older = o->older;
    object_at(m, o->older)->newer = o->newer;
}

static void link_newest(squid_memory *m, uint32_t i)
{
    object *o = object_at(m, i);
    o->newer = 0;
    o->older = object_at(m, 0)->older;
    object_at(m, o->older)->newer = i;
    object_at(m, 0)->older = i;
}

static void evict(squid_memory *m, uint32_t i)
{
    object *o = object_at(m, i);
    CD_ASSERT(o->pages > 0 && o->pages <= m->used_pages);
    unlink_object(m, i);
    cd_keyset_remove(m->index, &o->key, NULL);
    m->used_pages -= o->pages;
    o->pages = 0;
    o->older = m->spare;
    m->spare = i;
    m->callbacks->on_evicted(m->callbacks->context, &o->key);
}

void squid_memory_drop(squid_memory *m, const cd_key *key)
{
    const uint32_t i = find(m, key);
    if (i)
        evict(m, i);
}

static uint32_t pages_for(uint64_t bytes)
{
    return bytes == 0 || bytes > UINT32_MAX ? 1 : (uint32_t)((bytes - 1) / SQUID_PAGE_BYTES + 1);
}

static bool insert(squid_memory *m, const cd_key *key, uint32_t pages)
{
    if (!m->spare) {
        cd_buf_put(&m->objects, &(object){0}, sizeof(object));
        m->spare = m->objects.failed ? 0 : object_count(m) - 1;
        m->objects.failed = false;
    }
    const uint32_t i = m->spare;
    if (!i)
        return false;
    cd_entry *entry = cd_keyset_put(m->index, key, CD_NEVER, &(bool){false});
    if (!entry)
        return false;
    entry->tag = i;
    m->spare = object_at(m, i)->older;
    *object_at(m, i) = (object){.key = *key, .pages = pages, .generation = m->generation};
    link_newest(m, i);
    m->used_pages += pages;
    return true;
}

/* Frees at most `bytes`: in a model that is over capacity, the oldest need not be the errors. */
void squid_memory_make_room(squid_memory *m, uint64_t bytes)
{
    const uint64_t pages = pages_for(bytes);
    const uint64_t limit = m->used_pages > m->capacity_pages ? m->used_pages : m->capacity_pages;
    while (m->used_pages > 0 && m->used_pages + pages > limit)
        evict(m, object_at(m, 0)->newer);
}

bool squid_memory_offer(squid_memory *m, const cd_key *key, uint64_t bytes, uint64_t second)
{
    squid_memory_drop(m, key);
    if (bytes > SQUID_MAX_MEMORY_OBJECT_BYTES || pages_for(bytes) > m->capacity_pages)
        return false;
    if (m->used_pages + pages_for(bytes) > m->capacity_pages) {
        m->guesses++;
        if (second == m->last_eviction_s)
            return false;
        m->last_eviction_s = second;
        squid_memory_make_room(m, bytes);
    }
    return insert(m, key, pages_for(bytes));
}

bool squid_memory_confirm(squid_memory *m, const cd_key *key, uint64_t bytes, bool used)
{
    const uint32_t i = find(m, key);
    if (!i) {
        if (m->used_pages > 2 * m->capacity_pages) /* a bound, if never reconciled */
            squid_memory_make_room(m, bytes);
        return insert(m, key, pages_for(bytes));
    }
    object_at(m, i)->generation = m->generation;
    if (used) {
        unlink_object(m, i);
        link_newest(m, i);
    }
    return false;
}

void squid_memory_begin_reconcile(squid_memory *m)
{
    m->generation++;
    m->swept = 0;
}

bool squid_memory_sweep(squid_memory *m, bool (*was_covered)(const void *list, const cd_key *key),
                        const void *list)
{
    for (size_t step = 0; step < SWEEP_BATCH && m->swept < object_count(m); step++, m->swept++) {
        const object *o = object_at(m, m->swept);
        if (o->pages > 0 && o->generation != m->generation && was_covered(list, &o->key))
            evict(m, m->swept);
    }
    return m->swept < object_count(m);
}
