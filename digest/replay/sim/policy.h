/* Cache policies. Each is a file behind this interface. */
#ifndef REPLAY_POLICY_H
#define REPLAY_POLICY_H

#include "digest/replay/sim/cache_store.h"

typedef struct cache {
    cache_store store;
    bool in_bytes; /* weights are sizes, so the number of objects is not known beforehand */
    uint64_t now;  /* hits and misses so far, this one included */
    void *state;   /* the policy's: NULL at first, and given to free() at the end */
    const struct policy *policy;
} cache;

/* The functions return false when out of memory. */
typedef struct policy {
    const char *name;
    bool (*hit)(cache *c, object_id id);
    /* Admits a key that is no heavier than the capacity. `ghost` is its ghost, or 0. */
    bool (*miss)(cache *c, const cd_key *key, uint32_t weight, object_id ghost);
} policy;

extern const policy policy_lru, policy_tinylfu, policy_frd, policy_hyperbolic;

/* NULL past the last. */
const char *policy_name(size_t i);
/* The name must be one of those. */
const policy *policy_named(const char *name);

#endif
