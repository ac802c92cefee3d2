/* What goes into a publisher (admissions, removals and requests), and what it can be asked. */
#include "digest/core/publisher_state.h"

enum { SWEEP_SLOTS = 131072 }; /* examined by one call of cd_publisher_expire() */

bool cd_publisher_add(cd_publisher *pub, const cd_key *key, uint32_t expires)
{
    bool added;
    cd_entry *entry = cd_keyset_put(pub->inputs.keys, key, expires, &added);
    if (entry && added)
        pub->kind->source->add(pub->source, entry);
    return entry != NULL;
}

bool cd_publisher_remove(cd_publisher *pub, const cd_key *key, cd_removal why)
{
    cd_entry entry;
    if (!cd_keyset_remove(pub->inputs.keys, key, &entry))
        return false;
    pub->kind->source->remove(pub->source, &entry, why);
    pub->purged |= why != CD_EVICTED;
    return true;
}

void cd_publisher_request(cd_publisher *pub, const cd_key *key, cd_outcome outcome)
{
    cd_entry *entry = cd_keyset_find(pub->inputs.keys, key);
    const bool advertised = cd_publisher_advertises(pub, key);
    const bool hit = entry && outcome != CD_MISS;
    cd_tally *segment = &pub->inputs.segment;
    segment->requests++;
    segment->hits += hit;
    segment->false_negatives += hit & !advertised;
    /*
     * Only errors that the controller can correct are counted. A hit on something outside the set
     * is not one, and a miss on something inside it was logged after its own admission.
     */
    segment->false_positives += advertised & !entry & (outcome != CD_HIT);

    cd_budget_accrue_request(&pub->inputs.budget);
    pub->kind->source->request(pub->source, key, hit ? entry : NULL);
    pub->requested = true;
    pub->requests_in_flush++;
}

void cd_publisher_prefetch(const cd_publisher *pub, const cd_key *keys, size_t count)
{
    cd_keyset_prefetch(pub->inputs.keys, keys, count);
    if (pub->kind->source->prefetch)
        pub->kind->source->prefetch(pub->source, keys, count);
}

static void on_expired(void *context, const cd_entry *entry)
{
    cd_publisher *pub = context;
    pub->kind->source->remove(pub->source, entry, CD_EXPIRED);
    pub->purged = true;
}

void cd_publisher_expire(cd_publisher *pub, uint32_t unix_time)
{
    for (size_t shards = 0, slots = 0; shards < CD_SHARDS && slots < SWEEP_SLOTS; shards++) {
        slots += cd_keyset_expire(pub->inputs.keys, pub->sweep_shard, unix_time, on_expired, pub);
        pub->sweep_shard = (pub->sweep_shard + 1) % CD_SHARDS;
    }
}

bool cd_publisher_work(cd_publisher *pub)
{
    return pub->kind->source->work(pub->source);
}

bool cd_publisher_advertises(const cd_publisher *pub, const cd_key *key)
{
    return pub->kind->copy->test(cd_published_copy(pub), key);
}

const cd_keyset *cd_publisher_keys(const cd_publisher *pub)
{
    return pub->inputs.keys;
}

uint64_t cd_publisher_packets(const cd_publisher *pub)
{
    return pub->packets;
}

double cd_publisher_false_positive_rate(const cd_publisher *pub)
{
    return pub->kind->source->false_positive_rate(pub->source);
}

cd_publisher_status cd_publisher_describe(const cd_publisher *pub)
{
    return (cd_publisher_status){
        .strategy = pub->kind->strategy,
        .stamp = pub->stamp,
        .objects = cd_keyset_count(pub->inputs.keys),
        .capacity = pub->inputs.capacity,
        .tuning = pub->kind->source->tuning(pub->source),
        .pending = pub->kind->source->pending(pub->source),
        .segments = pub->segments,
        .segment_requests = pub->inputs.budget.segment_requests,
        .segment = pub->inputs.segment,
        .total = cd_add_counters(pub->past, &pub->inputs.segment),
    };
}
