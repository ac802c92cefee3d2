/*
 * An owner never learns how a fetch ends, and makes nobody wait. It refers an asker to the last
 * holder, who knows. So an outdated entry costs a round trip, and never selects a missing copy.
 */
#include <sys/param.h>

#include "digest/lease/state.h"

typedef struct grant {
    cd_lru_entry entry;
    cd_node_id holder;
    uint64_t until_ms;
    uint8_t generation;
} grant;

void cd_owner_init(cd_leases *l)
{
    cd_lru_init(&l->grants, sizeof(grant), l->config.seed);
}

static grant *find_current(const cd_leases *l, cd_short_key key)
{
    grant *g = cd_lru_find(&l->grants, key);
    return g && g->until_ms > l->now_ms ? g : NULL;
}

/* If memory runs out, the next claim is granted too. */
static void record(cd_leases *l, cd_short_key key, cd_node_id holder, uint64_t duration_ms)
{
    grant *g = cd_lru_use(&l->grants, key, l->now_ms);
    if (!g)
        return;
    /* A claim against the previous grant must not match this one. */
    l->generation++;
    if (l->generation == g->generation)
        l->generation++;
    g->generation = l->generation;
    g->holder = holder;
    g->until_ms = l->now_ms + MIN(duration_ms, l->config.remember_ms);
    cd_lru_trim(&l->grants, l->config.max_keys);
}

cd_lease_message cd_owner_decide(cd_leases *l, cd_node_id from, const cd_lease_message *claim)
{
    const grant *g = find_current(l, claim->short_key);
    /* Of several askers that found the same holder wanting, only the first replaces it. */
    const bool replaces =
        g && claim->type == CD_LEASE_RECLAIM && claim->generation == g->generation;
    if (g && g->holder != from && !replaces)
        return (cd_lease_message){CD_LEASE_REFER, claim->tag, .holder = (uint32_t)g->holder,
                                  .generation = g->generation};
    record(l, claim->short_key, from, l->config.remember_ms);
    return (cd_lease_message){CD_LEASE_GRANT, .tag = claim->tag};
}

void cd_owner_renew(cd_leases *l, cd_node_id from, const cd_lease_message *renewal)
{
    grant *g = find_current(l, renewal->short_key);
    if (g && g->holder != from)
        return;
    if (renewal->time_ms == 0)
        cd_lru_remove(&l->grants, g);
    else
        record(l, renewal->short_key, from, renewal->time_ms);
}
