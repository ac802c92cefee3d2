#include "plugin/nginx/cache/table.h"

#include "digest/core/assert.h"

enum { NO_SLOT = 0 };

typedef struct slot {
    nginx_record record;
    cd_key name;
    cd_index_entry *named;  /* by its mesh URL and its tags */
    cd_index_entry *public; /* by the URL that visitors ask for, if that is another */
    uint32_t previous;      /* among the files of its URL */
    uint32_t next;          /* likewise, or among the free slots */
} slot;

/* Slots are numbered from 1. */
static slot *slot_at(const nginx_table *table, uint32_t number)
{
    CD_ASSERT(number != NO_SLOT && number <= table->slots.len / sizeof(slot));
    return (slot *)(void *)table->slots.data + (number - 1);
}

static const slot *slot_of(const nginx_record *record)
{
    return (const slot *)record;
}

bool nginx_table_init(nginx_table *table, uint64_t seed)
{
    *table = (nginx_table){.names = cd_keyset_new(seed),
                           .urls = cd_keyset_new(seed),
                           .copies = cd_index_new(seed, CD_INDEX_DEFAULT_BYTES)};
    return table->names && table->urls && table->copies;
}

void nginx_table_free(nginx_table *table)
{
    cd_index_free(table->copies);
    cd_keyset_free(table->names);
    cd_keyset_free(table->urls);
    cd_buf_free(&table->slots);
}

nginx_record *nginx_table_find(const nginx_table *table, const cd_key *name)
{
    const cd_entry *entry = cd_keyset_find(table->names, name);
    return entry ? &slot_at(table, entry->tag)->record : NULL;
}

static bool reserve_slot(nginx_table *table)
{
    if (table->first_free != NO_SLOT)
        return true;
    table->slots.failed = false; /* there may be memory by now */
    if (!cd_buf_extend(&table->slots, sizeof(slot)))
        return false;
    table->first_free = (uint32_t)(table->slots.len / sizeof(slot));
    *slot_at(table, table->first_free) = (slot){.next = NO_SLOT};
    return true;
}

/* Makes the slot the first of its URL. False when out of memory. */
static bool link_to_url(nginx_table *table, uint32_t number)
{
    slot *s = slot_at(table, number);
    if (s->record.fault)
        return true;
    bool added;
    cd_entry *first = cd_keyset_put(table->urls, &s->record.url, CD_NEVER, &added);
    if (!first)
        return false;
    if (!added) {
        s->next = first->tag;
        slot_at(table, s->next)->previous = number;
    }
    first->tag = number;
    return true;
}

static void unlink_from_url(nginx_table *table, const slot *s)
{
    if (s->record.fault)
        return;
    if (s->next != NO_SLOT)
        slot_at(table, s->next)->previous = s->previous;
    if (s->previous != NO_SLOT)
        slot_at(table, s->previous)->next = s->next;
    else if (s->next != NO_SLOT)
        cd_keyset_find(table->urls, &s->record.url)->tag = s->next;
    else
        cd_keyset_remove(table->urls, &s->record.url, NULL);
}

static void release_slot(nginx_table *table, uint32_t number)
{
    cd_index_remove(table->copies, slot_at(table, number)->named);
    cd_index_remove(table->copies, slot_at(table, number)->public);
    *slot_at(table, number) = (slot){.next = table->first_free};
    table->first_free = number;
}

/* False when out of memory. */
static bool index_copy(nginx_table *table, uint32_t number, const cd_copy *copy)
{
    slot *s = slot_at(table, number);
    void *owner = (void *)(uintptr_t)number; // NOLINT(performance-no-int-to-ptr): slots move
    s->named = cd_index_add(
        table->copies, &(cd_copy){copy->name, .tags = copy->tags, .fetch = copy->fetch}, owner);
    if (copy->url.len > 0)
        s->public = cd_index_add(table->copies, &(cd_copy){copy->url, .fetch = copy->fetch}, owner);
    return s->named && (copy->url.len == 0 || s->public);
}

bool nginx_table_put(nginx_table *table, const cd_key *name, const nginx_record *record,
                     const cd_copy *copy)
{
    CD_ASSERT(!cd_keyset_find(table->names, name));
    if (!reserve_slot(table))
        return false;
    cd_entry *entry = cd_keyset_put(table->names, name, CD_NEVER, &(bool){false});
    if (!entry)
        return false;
    const uint32_t number = table->first_free;
    entry->tag = number;
    slot *taken = slot_at(table, number);
    table->first_free = taken->next;
    *taken = (slot){*record, *name};
    if (!index_copy(table, number, copy) || !link_to_url(table, number)) {
        cd_keyset_remove(table->names, name, NULL);
        release_slot(table, number);
        return false;
    }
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
    *record = slot_at(table, entry.tag)->record;
    unlink_from_url(table, slot_at(table, entry.tag));
    release_slot(table, entry.tag);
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

const nginx_record *nginx_table_first_of(const nginx_table *table, const cd_key *url)
{
    const cd_entry *first = cd_keyset_find(table->urls, url);
    return first ? &slot_at(table, first->tag)->record : NULL;
}

const nginx_record *nginx_table_next_of(const nginx_table *table, const nginx_record *record)
{
    const uint32_t next = slot_of(record)->next;
    return next == NO_SLOT ? NULL : &slot_at(table, next)->record;
}

const cd_key *nginx_table_name(const nginx_record *record)
{
    return &slot_of(record)->name;
}

slice nginx_table_url(const nginx_record *record)
{
    return cd_index_url(slot_of(record)->named);
}

slice nginx_table_public_url(const nginx_record *record)
{
    return slot_of(record)->public ? cd_index_url(slot_of(record)->public) : slice_of("");
}

typedef struct record_walk {
    const nginx_table *table;
    nginx_record_visitor *visit;
    void *context;
} record_walk;

static void visit_record(void *context, const cd_entry *entry)
{
    const record_walk *walk = context;
    walk->visit(walk->context, &slot_at(walk->table, entry->tag)->record);
}

void nginx_table_visit(const nginx_table *table, nginx_record_visitor *visit, void *context)
{
    for (unsigned shard = 0; shard < CD_SHARDS; shard++)
        cd_keyset_visit(table->names, shard, visit_record, &(record_walk){table, visit, context});
}

typedef struct listing {
    const nginx_table *table;
    cd_buf *names;
    uint8_t scan;
    const cd_purge *purge;
} listing;

static void list_if_unseen(void *context, const cd_entry *entry)
{
    const listing *l = context;
    if (slot_at(l->table, entry->tag)->record.scan != l->scan)
        cd_buf_put(l->names, &entry->key, sizeof entry->key);
}

void nginx_table_list_unseen(const nginx_table *table, unsigned shard, uint8_t scan, cd_buf *names)
{
    cd_keyset_visit(table->names, shard, list_if_unseen, &(listing){table, names, scan});
}

static void list_once(void *context, cd_index_entry *entry)
{
    const listing *l = context;
    slot *s = slot_at(l->table, (uint32_t)(uintptr_t)cd_index_owner(entry));
    if (entry == s->public && cd_purge_matches(l->purge, &(cd_copy){cd_index_url(s->named)}))
        return;
    if (l->purge->mode == CD_PURGE_SOFT) {
        if (s->record.expired_by == (uint32_t)l->purge->number)
            return;
        s->record.expired_by = (uint32_t)l->purge->number;
    }
    cd_buf_put(l->names, &s->name, sizeof s->name);
}

void nginx_table_list_covered(nginx_table *table, const cd_purge *purge, cd_buf *names)
{
    cd_index_visit(table->copies, purge, list_once, &(listing){table, names, .purge = purge});
}
