#include "plugin/squid/variants.h"

#include <stdlib.h>
#include <time.h>

enum { MAX_OBJECTS = 1 << 21, ADDS_PER_SWEEP = 256 };

struct squid_variants {
    cd_keyset *objects;
    uint64_t add_count;
};

squid_variants *squid_variants_new(uint64_t seed)
{
    squid_variants *v = calloc(1, sizeof *v);
    if (!v)
        return NULL;
    v->objects = cd_keyset_new(seed);
    if (v->objects)
        return v;
    free(v);
    return NULL;
}

void squid_variants_free(squid_variants *v)
{
    if (!v)
        return;
    cd_keyset_free(v->objects);
    free(v);
}

static void ignore_entry(void *context, const cd_entry *entry)
{
    (void)context, (void)entry;
}

void squid_variants_add(squid_variants *v, const cd_key *key, const squid_request *r,
                        uint32_t expires)
{
    (void)r;
    v->add_count++;
    if (v->add_count % ADDS_PER_SWEEP == 0)
        cd_keyset_expire(v->objects, v->add_count / ADDS_PER_SWEEP % CD_SHARDS,
                         (uint32_t)time(NULL), ignore_entry, NULL);
    const cd_entry *known = cd_keyset_find(v->objects, key);
    if (!known && cd_keyset_count(v->objects) >= MAX_OBJECTS)
        return;
    const uint32_t latest = known && known->expires > expires ? known->expires : expires;
    cd_keyset_put(v->objects, key, latest, &(bool){false});
}

bool squid_variants_has(const squid_variants *v, const cd_key *key)
{
    return cd_keyset_find(v->objects, key) != NULL;
}
