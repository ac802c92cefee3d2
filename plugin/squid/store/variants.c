#include "plugin/squid/store/variants.h"

#include <stdlib.h>

#include "digest/util/clock.h"
#include "plugin/squid/log/store_key.h"

enum {
    MAX_OBJECTS = 1 << 21,
    MAX_LIST_BYTES = 16 << 20,
    MAX_VARIANTS = 64, /* of one object */
    ADDS_PER_SWEEP = 256,
    MAX_VARIANT_BYTES = 8 << 10, /* Squid cuts a longer line of its log */
    MIN_ADDS_PER_COMPACTION = 1024,
};

/* In an object's tag, beside its list. */
#define LACKS_SOME (UINT32_C(1) << 31)

/* A list is 0 if it is empty, and otherwise one more than the offset of its first node. */
typedef struct list_node {
    uint32_t rest;
    uint32_t len; /* of the variant, which follows */
} list_node;

struct squid_variants {
    cd_keyset *objects;
    cd_keyset *lists; /* by the hash of a list's first node */
    cd_buf nodes;
    uint64_t seed;
    uint64_t add_count;
    uint64_t adds_when_compacted;
    uint32_t incomplete_until; /* when the last object that found no room is stale */
};

squid_variants *squid_variants_new(uint64_t seed)
{
    squid_variants *v = calloc(1, sizeof *v);
    if (!v)
        return NULL;
    v->seed = seed;
    v->objects = cd_keyset_new(seed);
    v->lists = cd_keyset_new(seed);
    if (v->objects && v->lists)
        return v;
    squid_variants_free(v);
    return NULL;
}

void squid_variants_free(squid_variants *v)
{
    if (!v)
        return;
    cd_keyset_free(v->objects);
    cd_keyset_free(v->lists);
    cd_buf_free(&v->nodes);
    free(v);
}

bool squid_variants_next(const squid_variants *v, variant_cursor *cursor, slice *variant)
{
    if (cursor->next == 0)
        return false;
    const uint8_t *at = v->nodes.data + cursor->next - 1;
    list_node first;
    memcpy(&first, at, sizeof first);
    *variant = (slice){(const char *)at + sizeof first, first.len};
    cursor->next = first.rest;
    return true;
}

/* The list of this variant followed by `rest`, or 0 if there is no room for it. */
static uint32_t prepend(squid_variants *v, slice variant, uint32_t rest)
{
    const size_t start = v->nodes.len;
    cd_buf_put(&v->nodes, &(list_node){rest, (uint32_t)variant.len}, sizeof(list_node));
    cd_buf_put(&v->nodes, variant.at, variant.len);
    if (v->nodes.failed)
        return 0;
    const cd_key hash =
        squid_key_of_store_id((slice){(const char *)v->nodes.data + start, v->nodes.len - start});
    cd_entry *list = cd_keyset_find(v->lists, &hash);
    if (!list && v->nodes.len <= MAX_LIST_BYTES) {
        list = cd_keyset_put(v->lists, &hash, CD_NEVER, &(bool){false});
        if (list) {
            list->tag = (uint32_t)start + 1;
            return list->tag;
        }
    }
    v->nodes.len = start;
    return list ? list->tag : 0;
}

/* Returns the object's new tag. */
static uint32_t with_variant(squid_variants *v, uint32_t tag, slice variant)
{
    const uint32_t list = tag & ~LACKS_SOME;
    variant_cursor cursor = {list};
    size_t count = 0;
    for (slice known; squid_variants_next(v, &cursor, &known); count++)
        if (known.len == variant.len && memcmp(known.at, variant.at, known.len) == 0)
            return tag;
    const uint32_t longer = count < MAX_VARIANTS ? prepend(v, variant, list) : 0;
    return longer ? longer | (tag & LACKS_SOME) : tag | LACKS_SOME;
}

static void ignore_entry(void *context, const cd_entry *entry)
{
    (void)context, (void)entry;
}

typedef struct compaction {
    const squid_variants *from;
    squid_variants *to;
    uint32_t now;
    bool failed;
} compaction;

/* A list is copied from its end, so that those which shared nodes still do. */
static void copy_object(void *context, const cd_entry *object)
{
    compaction *c = context;
    if (object->expires <= c->now)
        return;
    slice variants[MAX_VARIANTS];
    size_t count = 0;
    variant_cursor cursor = {object->tag & ~LACKS_SOME};
    while (count < MAX_VARIANTS && squid_variants_next(c->from, &cursor, &variants[count]))
        count++;
    cd_entry *copy = cd_keyset_put(c->to->objects, &object->key, object->expires, &(bool){false});
    c->failed |= !copy;
    if (!copy)
        return;
    copy->tag = object->tag & LACKS_SOME;
    while (count-- > 0)
        copy->tag = with_variant(c->to, copy->tag, variants[count]);
}

/* Drops the lists that no object has any more. Its cost is spread over the adds since the last. */
static void make_room(squid_variants *v)
{
    const bool is_full = v->nodes.len + MAX_VARIANT_BYTES > MAX_LIST_BYTES;
    const uint64_t adds = v->add_count - v->adds_when_compacted;
    if (!is_full || adds < MIN_ADDS_PER_COMPACTION + cd_keyset_count(v->objects) / 8)
        return;
    v->adds_when_compacted = v->add_count;
    compaction c = {v, squid_variants_new(v->seed), (uint32_t)clock_unix_s()};
    if (!c.to)
        return;
    for (unsigned shard = 0; shard < CD_SHARDS; shard++)
        cd_keyset_visit(v->objects, shard, copy_object, &c);
    if (!c.failed) {
        const squid_variants old = *v;
        v->objects = c.to->objects;
        v->lists = c.to->lists;
        v->nodes = c.to->nodes;
        *c.to = old;
    }
    squid_variants_free(c.to);
}

void squid_variants_add(squid_variants *v, const cd_key *key, const squid_request *r,
                        uint32_t expires)
{
    v->add_count++;
    if (v->add_count % ADDS_PER_SWEEP == 0)
        cd_keyset_expire(v->objects, (unsigned)(v->add_count / ADDS_PER_SWEEP % CD_SHARDS),
                         (uint32_t)clock_unix_s(), ignore_entry, NULL);
    make_room(v);
    const cd_entry *known = cd_keyset_find(v->objects, key);
    const uint32_t latest = known && known->expires > expires ? known->expires : expires;
    cd_entry *object = NULL;
    if (known || cd_keyset_count(v->objects) < MAX_OBJECTS)
        object = cd_keyset_put(v->objects, key, latest, &(bool){false});
    if (!object) {
        v->incomplete_until = latest > v->incomplete_until ? latest : v->incomplete_until;
        return;
    }
    cd_buf variant = {0};
    if (squid_variant_describe(r->vary_names, r->variant_values, &variant))
        object->tag =
            with_variant(v, object->tag, (slice){(const char *)variant.data, variant.len});
    else
        object->tag |= LACKS_SOME;
    cd_buf_free(&variant);
}

/* If the origin has changed its Vary, Squid goes by the newest, which comes first. */
uint64_t squid_variants_summary(const squid_variants *v, const cd_key *key)
{
    const cd_entry *object = cd_keyset_find(v->objects, key);
    if (!object || object->tag & LACKS_SOME)
        return 0;
    const uint64_t headers = (1U << CD_VARIANT_HEADERS) - 1;
    uint64_t summary = 0;
    variant_cursor cursor = {object->tag};
    for (slice variant; squid_variants_next(v, &cursor, &variant);) {
        const uint64_t one = squid_variant_summary(variant);
        if (summary == 0 || (one & headers) == (summary & headers))
            summary |= one;
    }
    return summary;
}

bool squid_variants_has(const squid_variants *v, const cd_key *key)
{
    return cd_keyset_find(v->objects, key) != NULL;
}

bool squid_variants_has_several(const squid_variants *v, const cd_key *key)
{
    const cd_entry *object = cd_keyset_find(v->objects, key);
    if (!object || object->tag & LACKS_SOME)
        return object != NULL;
    variant_cursor cursor = {object->tag};
    slice first;
    return squid_variants_next(v, &cursor, &first) && cursor.next != 0;
}

variant_cursor squid_variants_take(squid_variants *v, const cd_key *key)
{
    cd_entry object = {0};
    cd_keyset_remove(v->objects, key, &object);
    const bool may_lack_any = v->incomplete_until > clock_unix_s();
    return (variant_cursor){object.tag & ~LACKS_SOME, (object.tag & LACKS_SOME) || may_lack_any};
}
