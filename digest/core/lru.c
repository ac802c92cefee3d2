#include "digest/core/lru.h"

#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/core/mix.h"

enum { FIRST_BUCKETS = 64, MAX_BUCKETS = 1 << 24 };

void cd_lru_init(cd_lru *table, size_t entry_bytes, uint64_t seed)
{
    CD_ASSERT(entry_bytes >= sizeof(cd_lru_entry));
    *table = (cd_lru){.entry_bytes = entry_bytes, .seed = seed};
    TAILQ_INIT(&table->order);
}

void cd_lru_free(cd_lru *table)
{
    cd_lru_trim(table, 0);
    free(table->buckets);
}

static cd_lru_entry **bucket_of(const cd_lru *table, cd_short_key key)
{
    return &table->buckets[cd_scale(cd_mix(key ^ table->seed), table->bucket_count)];
}

static void put_in_bucket(cd_lru *table, cd_lru_entry *entry)
{
    cd_lru_entry **bucket = bucket_of(table, entry->key);
    entry->next_in_bucket = *bucket;
    *bucket = entry;
}

/* If memory runs out, the chains just get longer. */
static void grow(cd_lru *table)
{
    const uint32_t count = table->bucket_count > 0 ? 2 * table->bucket_count : FIRST_BUCKETS;
    cd_lru_entry **buckets = calloc(count, sizeof(cd_lru_entry *));
    if (!buckets)
        return;
    free(table->buckets);
    table->buckets = buckets;
    table->bucket_count = count;
    for (cd_lru_entry *entry = TAILQ_FIRST(&table->order); entry; entry = TAILQ_NEXT(entry, order))
        put_in_bucket(table, entry);
}

void *cd_lru_find(const cd_lru *table, cd_short_key key)
{
    if (table->count == 0)
        return NULL;
    cd_lru_entry *entry = *bucket_of(table, key);
    while (entry && entry->key != key)
        entry = entry->next_in_bucket;
    return entry;
}

void *cd_lru_newer(const void *entry)
{
    return TAILQ_NEXT((const cd_lru_entry *)entry, order);
}

void *cd_lru_oldest(const cd_lru *table)
{
    return TAILQ_FIRST(&table->order);
}

static cd_lru_entry *add(cd_lru *table, cd_short_key key)
{
    if (table->count >= table->bucket_count && table->bucket_count < MAX_BUCKETS)
        grow(table);
    if (!table->buckets)
        return NULL;
    cd_lru_entry *entry = calloc(1, table->entry_bytes);
    if (!entry)
        return NULL;
    entry->key = key;
    put_in_bucket(table, entry);
    table->count++;
    return entry;
}

void *cd_lru_use(cd_lru *table, cd_short_key key, uint64_t now_ms)
{
    cd_lru_entry *entry = cd_lru_find(table, key);
    if (entry)
        TAILQ_REMOVE(&table->order, entry, order);
    else
        entry = add(table, key);
    if (!entry)
        return NULL;
    entry->used_ms = now_ms;
    TAILQ_INSERT_TAIL(&table->order, entry, order);
    return entry;
}

void cd_lru_remove(cd_lru *table, void *entry)
{
    cd_lru_entry *gone = entry;
    if (!gone)
        return;
    cd_lru_entry **link = bucket_of(table, gone->key);
    while (*link != gone)
        link = &(*link)->next_in_bucket;
    *link = gone->next_in_bucket;
    TAILQ_REMOVE(&table->order, gone, order);
    table->count--;
    free(gone);
}

void cd_lru_trim(cd_lru *table, size_t count)
{
    for (cd_lru_entry *entry = cd_lru_oldest(table); entry && table->count > count;) {
        cd_lru_entry *next = TAILQ_NEXT(entry, order);
        cd_lru_remove(table, entry);
        entry = next;
    }
}

void cd_lru_expire(cd_lru *table, uint64_t lifetime_ms, uint64_t now_ms)
{
    size_t left = table->count;
    const cd_lru_entry *entry = cd_lru_oldest(table);
    for (; entry && entry->used_ms + lifetime_ms <= now_ms; entry = TAILQ_NEXT(entry, order))
        left--;
    cd_lru_trim(table, left);
}

uint64_t cd_lru_next_expiry_ms(const cd_lru *table, uint64_t lifetime_ms)
{
    const cd_lru_entry *oldest = cd_lru_oldest(table);
    return oldest ? oldest->used_ms + lifetime_ms : UINT64_MAX;
}
