/* Builds a filter of a new shape from the key set, in slices, while events go on. */
#ifndef CABDIGEST_CAB_RESIZE_H
#define CABDIGEST_CAB_RESIZE_H

#include "digest/cab/counting.h"

/* All zeros while there is no resize. */
typedef struct cd_resize {
    cd_counting *filter; /* owned */
    unsigned shards;     /* how many shards of the key set are in it */
    bool built;
    bool attempted; /* the controller has counted its price */
} cd_resize;

/* Builds a slice of the filter, and says whether more remains. */
bool cd_resize_work(cd_resize *resize, const cd_keyset *keys);

/* Whether an event for this key must be applied to the new filter too. */
static inline bool cd_resize_has_passed(const cd_resize *resize, const cd_key *key)
{
    return resize->filter && cd_key_shard(key) < resize->shards;
}

#endif
