#include "plugin/squid/feed/refusals.h"

#include "plugin/squid/log/variant.h"

enum { LIFETIME_MS = 600000 };

static size_t set_of(const cd_key *key)
{
    return cd_key_half(key, 1) % REFUSAL_SETS;
}

static bool matches(const squid_refusal *refusal, const cd_key *key, uint64_t variant)
{
    return cd_key_equal(&refusal->key, key) && ((refusal->variant ^ variant) & refusal->mask) == 0;
}

void squid_refusals_add(squid_refusals *table, const squid_request *r, const cd_key *key)
{
    squid_refusals_clear(table, r, key);
    squid_refusal *set = table->sets[set_of(key)];
    squid_refusal *oldest = set;
    for (size_t i = 1; i < REFUSALS_PER_SET; i++)
        if (set[i].until_ms < oldest->until_ms)
            oldest = &set[i];
    *oldest = (squid_refusal){.key = *key,
                              .variant = squid_variant_hash(r->variant_values),
                              .mask = squid_variant_mask(r->vary_names),
                              .until_ms = r->time_ms + LIFETIME_MS};
}

void squid_refusals_clear(squid_refusals *table, const squid_request *r, const cd_key *key)
{
    const uint64_t variant = squid_variant_hash(r->variant_values);
    squid_refusal *set = table->sets[set_of(key)];
    for (size_t i = 0; i < REFUSALS_PER_SET; i++)
        if (matches(&set[i], key, variant))
            set[i].until_ms = 0;
}

bool squid_refusals_has(const squid_refusals *table, const cd_key *key, uint64_t variant,
                        uint64_t now_ms)
{
    const squid_refusal *set = table->sets[set_of(key)];
    for (size_t i = 0; i < REFUSALS_PER_SET; i++)
        if (set[i].until_ms > now_ms && matches(&set[i], key, variant))
            return true;
    return false;
}
