/* Each shard is a linear-probing table. A slot whose `expires` is 0 is free. */
#include "digest/keyset.h"

#include <stdlib.h>

#include "digest/mix.h"

/* Small shards are kept sparse for speed, and large ones dense for memory. */
enum { MIN_SLOTS = 8, DENSE_SLOTS = 2048 };

typedef struct table {
    cd_entry *slots;
    uint32_t size;
    uint32_t count;
    uint32_t first_expiry; /* no entry expires before this */
} table;

struct cd_keyset {
    uint64_t multiplier;
    size_t count;
    table shards[CD_SHARDS];
};

cd_keyset *cd_keyset_new(uint64_t seed)
{
    cd_keyset *set = calloc(1, sizeof *set);
    if (set)
        set->multiplier = cd_mix(seed) | 1;
    return set;
}

void cd_keyset_free(cd_keyset *set)
{
    for (size_t i = 0; set && i < CD_SHARDS; i++)
        free(set->shards[i].slots);
    free(set);
}

size_t cd_keyset_count(const cd_keyset *set)
{
    return set->count;
}

static uint32_t home_of(const cd_keyset *set, const table *t, const cd_key *key)
{
    return cd_scale((cd_key_half(key, 0) ^ cd_key_half(key, 1)) * set->multiplier, t->size);
}

static uint32_t after(const table *t, uint32_t slot)
{
    return slot + 1 == t->size ? 0 : slot + 1;
}

/* The key's slot, or the free one where it belongs. */
static cd_entry *probe(const cd_keyset *set, const table *t, const cd_key *key)
{
    uint32_t slot = home_of(set, t, key);
    while (t->slots[slot].expires && !cd_key_equal(&t->slots[slot].key, key))
        slot = after(t, slot);
    return &t->slots[slot];
}

static bool grow(const cd_keyset *set, table *t)
{
    table grown = *t;
    grown.size = t->size < DENSE_SLOTS ? 2 * t->size : t->size + t->size / 4;
    if (grown.size < MIN_SLOTS)
        grown.size = MIN_SLOTS;
    grown.slots = calloc(grown.size, sizeof *grown.slots);
    if (!grown.slots)
        return false;
    for (uint32_t i = 0; i < t->size; i++)
        if (t->slots[i].expires)
            *probe(set, &grown, &t->slots[i].key) = t->slots[i];
    free(t->slots);
    *t = grown;
    return true;
}

/* Frees a slot, moving later entries back so that no probe stops short of them. */
static void vacate(cd_keyset *set, table *t, uint32_t hole)
{
    for (uint32_t slot = after(t, hole); t->slots[slot].expires; slot = after(t, slot)) {
        const uint32_t home = home_of(set, t, &t->slots[slot].key);
        if (slot - home >= slot - hole) { /* distances wrap, but keep their order */
            t->slots[hole] = t->slots[slot];
            hole = slot;
        }
    }
    t->slots[hole].expires = 0;
    t->count--;
    set->count--;
}

cd_entry *cd_keyset_find(const cd_keyset *set, const cd_key *key)
{
    const table *t = &set->shards[cd_key_shard(key)];
    if (t->count == 0)
        return NULL;
    cd_entry *entry = probe(set, t, key);
    return entry->expires ? entry : NULL;
}

cd_entry *cd_keyset_put(cd_keyset *set, const cd_key *key, uint32_t expires, bool *added)
{
    table *t = &set->shards[cd_key_shard(key)];
    const uint32_t limit = t->size < DENSE_SLOTS ? t->size / 3 : t->size / 5 * 4;
    if (t->count >= limit && !grow(set, t))
        return NULL;
    cd_entry *entry = probe(set, t, key);
    *added = entry->expires == 0;
    if (*added) {
        *entry = (cd_entry){.key = *key};
        t->count++;
        set->count++;
    }
    entry->expires = expires ? expires : 1;
    if (entry->expires < t->first_expiry)
        t->first_expiry = entry->expires;
    return entry;
}

bool cd_keyset_remove(cd_keyset *set, const cd_key *key, cd_entry *removed)
{
    const cd_entry *entry = cd_keyset_find(set, key);
    if (!entry)
        return false;
    if (removed)
        *removed = *entry;
    table *t = &set->shards[cd_key_shard(key)];
    vacate(set, t, (uint32_t)(entry - t->slots));
    return true;
}

size_t cd_keyset_visit(const cd_keyset *set, unsigned shard, cd_entry_visitor *visit, void *context)
{
    const table *t = &set->shards[shard];
    for (uint32_t i = 0; i < t->size; i++)
        if (t->slots[i].expires)
            visit(context, &t->slots[i]);
    return t->count;
}

size_t cd_keyset_expire(cd_keyset *set, unsigned shard, uint32_t now, cd_entry_visitor *visit,
                        void *context)
{
    table *t = &set->shards[shard];
    if (now < t->first_expiry)
        return 0;
    t->first_expiry = CD_NEVER;
    for (uint32_t i = 0; i < t->size; i++) {
        const cd_entry *slot = &t->slots[i];
        while (slot->expires && slot->expires <= now && slot->expires != CD_NEVER) {
            const cd_entry expired = *slot;
            vacate(set, t, i);
            visit(context, &expired);
        }
        if (slot->expires && slot->expires < t->first_expiry)
            t->first_expiry = slot->expires;
    }
    return t->size;
}
