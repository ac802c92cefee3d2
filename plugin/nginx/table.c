#include "plugin/nginx/table.h"

#include "digest/core/assert.h"

enum { NO_SLOT = 0 };

typedef union slot {
    nginx_record record;
    uint32_t next_free;
} slot;

/* Slots are numbered from 1. */
static slot *slot_at(const nginx_table *table, uint32_t number)
{
    CD_ASSERT(number != NO_SLOT && number <= table->slots.len / sizeof(slot));
    return (slot *)(void *)table->slots.data + (number - 1);
}

bool nginx_table_init(nginx_table *table, uint64_t seed)
{
    *table = (nginx_table){.names = cd_keyset_new(seed)};
    return table->names != NULL;
}

void nginx_table_free(nginx_table *table)
{
    cd_keyset_free(table->names);
    cd_buf_free(&table->slots);
}

nginx_record *nginx_table_find(const nginx_table *table, const cd_key *name)
{
    const cd_entry *entry = cd_keyset_find(table->names, name);
    return entry ? &slot_at(table, entry->tag)->record : NULL;
}

bool nginx_table_put(nginx_table *table, const cd_key *name, const nginx_record *record)
{
    CD_ASSERT(!cd_keyset_find(table->names, name));
    if (table->first_free == NO_SLOT) {
        table->slots.failed = false; /* there may be memory by now */
        if (!cd_buf_extend(&table->slots, sizeof(slot)))
            return false;
        table->first_free = (uint32_t)(table->slots.len / sizeof(slot));
        slot_at(table, table->first_free)->next_free = NO_SLOT;
    }
    cd_entry *entry = cd_keyset_put(table->names, name, CD_NEVER, &(bool){false});
    if (!entry)
        return false;
    entry->tag = table->first_free;
    slot *taken = slot_at(table, entry->tag);
    table->first_free = taken->next_free;
    taken->record = *record;
    table->count++;
    table->total_kib += record->size_kib;
    table->total_used += record->used;
    return true;
}

bool nginx_table_take(nginx_table *table, const cd_key *name, nginx_record *record)
{
    cd_entry entry;
    if (!cd_keyset_remove(table->names, name, &entry))
        return false;
    slot *freed = slot_at(table, entry.tag);
    *record = freed->record;
    freed->next_free = table->first_free;
    table->first_free = entry.tag;
    CD_ASSERT(table->count > 0 && table->total_kib >= record->size_kib);
    CD_ASSERT(table->total_used >= record->used);
    table->count--;
    table->total_kib -= record->size_kib;
    table->total_used -= record->used;
    return true;
}

void nginx_table_touch(nginx_table *table, nginx_record *record, uint32_t now)
{
    if (now > record->used) {
        table->total_used += now - record->used;
        record->used = now;
    }
}

typedef struct listing {
    const nginx_table *table;
    uint8_t scan;
    cd_buf *names;
} listing;

static void list_if_unseen(void *context, const cd_entry *entry)
{
    const listing *l = context;
    if (slot_at(l->table, entry->tag)->record.scan != l->scan)
        cd_buf_put(l->names, &entry->key, sizeof entry->key);
}

void nginx_table_list_unseen(const nginx_table *table, unsigned shard, uint8_t scan, cd_buf *names)
{
    cd_keyset_visit(table->names, shard, list_if_unseen, &(listing){table, scan, names});
}
