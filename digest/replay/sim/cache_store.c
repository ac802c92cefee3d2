#include "digest/replay/sim/cache_store.h"

#include <stdlib.h>

/* Most buckets are empty, so that most misses touch no object. */
enum { FIRST_ROOM = 64, BUCKETS_PER_OBJECT = 4, MAX_ROOM = 1 << 29 };

static void index_object(cache_store *s, object_id id)
{
    object_id *bucket = store_bucket(s, &s->objects[id].key);
    s->objects[id].chain = *bucket;
    *bucket = id;
}

/* Only when no id is free. */
static bool grow(cache_store *s, uint32_t room)
{
    if (room > MAX_ROOM)
        return false;
    object *objects = realloc(s->objects, room * sizeof *objects);
    if (!objects)
        return false;
    s->objects = objects;
    object_id *buckets = calloc((size_t)room * BUCKETS_PER_OBJECT, sizeof *buckets);
    if (!buckets)
        return false;
    free(s->buckets);
    s->buckets = buckets;
    s->bucket_mask = room * BUCKETS_PER_OBJECT - 1;
    s->room = room;
    for (object_id id = QUEUES; id < s->high; id++)
        index_object(s, id);
    return true;
}

bool store_init(cache_store *s, uint64_t capacity)
{
    *s = (cache_store){.capacity = capacity, .high = QUEUES};
    if (!grow(s, FIRST_ROOM))
        return false;
    for (object_id head = 0; head < QUEUES; head++)
        s->objects[head] = (object){.newer = head, .older = head, .queue = NO_QUEUE};
    return true;
}

void store_free(cache_store *s)
{
    free(s->objects);
    free(s->buckets);
    expiry_free(&s->expiries);
}

object_id store_add(cache_store *s, const cd_key *key, uint32_t weight, unsigned queue)
{
    CD_ASSERT(queue < QUEUES && !store_find(s, key));
    const bool full = !s->free && s->high == s->room;
    if (full && !grow(s, 2 * s->room))
        return 0;
    object_id id = s->free;
    if (id)
        s->free = s->objects[id].chain;
    else
        id = s->high++;
    s->objects[id] = (object){.key = *key, .weight = weight};
    s->count++;
    index_object(s, id);
    store_link(s, id, queue);
    return id;
}

void store_remove(cache_store *s, object_id id)
{
    object *o = &s->objects[id];
    object_id *link = store_bucket(s, &o->key);
    while (*link != id)
        link = &s->objects[*link].chain;
    *link = o->chain;
    store_unlink(s, id);
    o->queue = NO_QUEUE;
    o->chain = s->free;
    s->free = id;
    s->count--;
}

void store_report_victim(cache_store *s, object_id id)
{
    uint8_t *to = cd_buf_extend(s->victims, sizeof(cd_key));
    if (to)
        memcpy(to, &s->objects[id].key, sizeof(cd_key));
    if (s->expiries.count > 0)
        expiry_set(&s->expiries, id, NEVER_MS);
}

void store_evict(cache_store *s, object_id id)
{
    store_report_victim(s, id);
    store_remove(s, id);
}

void store_set_weight(cache_store *s, object_id id, uint32_t weight)
{
    object *o = &s->objects[id];
    s->weights[o->queue] += (uint64_t)weight - o->weight;
    o->weight = weight;
}
