#include "digest/replay/sim/census.h"

#include <stdlib.h>

enum { SAMPLE_BITS = 16, SAMPLE_SLOTS = 1 << SAMPLE_BITS, REMEMBERED_SLOTS = 1 << 20 };

/* A later object takes the slot of an earlier one. */
typedef struct remembered_caching {
    uint32_t tag;
    uint32_t lifetime_s;
    uint16_t origin_ms;
} remembered_caching;

void census_free(census *c)
{
    free(c->sample);
    free(c->remembered);
}

/* Objects are counted by adaptive sampling (Flajolet, Computing 43, 1990). */

static inline void sample_object(census *c, uint64_t hash)
{
    if (hash & ((UINT64_C(1) << c->level) - 1))
        return;
    const uint64_t stored = hash | UINT64_C(1) << 63; /* 0 is an empty slot */
    size_t slot = (hash >> (63 - SAMPLE_BITS)) % SAMPLE_SLOTS;
    while (c->sample[slot] && c->sample[slot] != stored)
        slot = (slot + 1) % SAMPLE_SLOTS;
    c->sampled += !c->sample[slot];
    c->sample[slot] = stored;
}

/* Makes the first table, or halves the share of the keys that are sampled. */
static bool resample(census *c)
{
    uint64_t *old = c->sample;
    c->sample = calloc(SAMPLE_SLOTS, sizeof *c->sample);
    c->sampled = 0;
    c->level += old != NULL;
    for (size_t slot = 0; old && c->sample && slot < SAMPLE_SLOTS; slot++)
        if (old[slot])
            sample_object(c, old[slot]);
    free(old);
    return c->sample != NULL;
}

static void count_caching(census_totals *t, const caching *line)
{
    const bool is_despite_headers = line->cacheable == CACHEABLE_DESPITE_HEADERS;
    t->cacheable += line->cacheable == CACHEABLE_YES || is_despite_headers;
    t->hits_despite_headers += is_despite_headers;
    t->uncacheable += line->cacheable == CACHEABLE_NO;
    t->lifetimes += line->lifetime_s > 0;
    t->origin_times += line->origin_ms > 0;
    t->origin_sum_ms += line->origin_ms;
    t->proxy_hits += line->cache_status == CACHE_STATUS_HIT;
    t->proxy_misses += line->cache_status == CACHE_STATUS_MISS;
}

static bool complete_caching(census *c, request *r)
{
    caching *line = &r->caching;
    const bool tells = line->lifetime_s > 0 || line->origin_ms > 0;
    if (!c->remembered && !tells)
        return true;
    if (!c->remembered)
        c->remembered = calloc(REMEMBERED_SLOTS, sizeof *c->remembered);
    if (!c->remembered)
        return false;
    const uint64_t hash = cd_key_half(&r->key, 1);
    const uint32_t tag = (uint32_t)(hash >> 32);
    remembered_caching *earlier = &c->remembered[hash % REMEMBERED_SLOTS];
    if (earlier->tag == tag && line->lifetime_s == 0)
        line->lifetime_s = earlier->lifetime_s;
    if (earlier->tag == tag && line->origin_ms == 0)
        line->origin_ms = earlier->origin_ms;
    if (tells)
        *earlier = (remembered_caching){tag, line->lifetime_s, line->origin_ms};
    return true;
}

bool census_take(census *c, request *requests, size_t count)
{
    static const caching unknown;
    uint64_t sizes = 0;
    double bytes = 0;
    if (!c->sample && !resample(c))
        return false;
    for (request *r = requests; r < requests + count; r++) {
        if (r->size_bytes > 0) {
            sizes++;
            bytes += (double)r->size_bytes;
        }
        sample_object(c, cd_key_half(&r->key, 0));
        if (c->sampled > EXACT_OBJECTS && !resample(c))
            return false;
        if (!c->remembered && memcmp(&r->caching, &unknown, sizeof unknown) == 0)
            continue;
        count_caching(&c->totals, &r->caching);
        if (!complete_caching(c, r))
            return false;
    }
    const bool time_passes = count > 0 && requests[count - 1].time_ms > 0;
    for (size_t i = 0; time_passes && i < count && !c->totals.has_fractions; i++)
        c->totals.has_fractions = requests[i].time_ms % 1000 != 0;
    c->totals.sizes += sizes;
    c->totals.bytes += bytes;
    c->totals.objects = (uint64_t)c->sampled << c->level;
    c->totals.objects_are_exact = c->level == 0;
    return true;
}
