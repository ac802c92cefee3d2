#include "peerd/node/uses.h"

#include <sys/param.h>

enum { REQUESTS_PER_HALVING = 4 * USE_COUNTERS, SAMPLE_KEYS = 64 };

static size_t place_of(const cd_key *key)
{
    return cd_key_half(key, 1) % USE_COUNTERS;
}

void uses_add(use_counts *uses, const cd_key *key, unsigned count)
{
    if (uses)
        uses->counters[place_of(key)] = (uint16_t)MIN(uses_of(uses, key) + count, UINT16_MAX);
}

void uses_note(use_counts *uses, const cd_key *key, unsigned count)
{
    if (!uses)
        return;
    uses_add(uses, key, count);
    uses->since_halved += count;
    if (uses->since_halved < REQUESTS_PER_HALVING)
        return;
    uses->since_halved = 0;
    for (size_t i = 0; i < USE_COUNTERS; i++)
        uses->counters[i] /= 2;
}

unsigned uses_of(const use_counts *uses, const cd_key *key)
{
    return uses ? uses->counters[place_of(key)] : 0;
}

typedef struct sample {
    const use_counts *uses;
    unsigned count;
    size_t keys;
    size_t lower;
} sample;

static void add_to_sample(void *context, const cd_entry *entry)
{
    sample *s = context;
    if (s->keys == SAMPLE_KEYS)
        return;
    s->keys++;
    s->lower += uses_of(s->uses, &entry->key) < s->count;
}

bool uses_exceed_most(const use_counts *uses, unsigned count, const cd_keyset *keys, uint64_t round)
{
    sample s = {uses, count};
    for (unsigned i = 0; i < CD_SHARDS && s.keys < SAMPLE_KEYS; i++)
        cd_keyset_visit(keys, (unsigned)((round + i) % CD_SHARDS), add_to_sample, &s);
    return 2 * s.lower > s.keys;
}
