/*
 * Which of the siblings that say yes to ask, and in what order.
 *
 * Costs are in the units of the miss penalty M: asking costs a sibling's `cost`, 1 as a rule, and
 * going to the origin costs M. So a yes is worth asking about if its chance times M covers its
 * cost.
 */
#ifndef CABDIGEST_RANKING_H
#define CABDIGEST_RANKING_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "key.h"

/* A sibling that is left out is still selected for one yes in this many. */
enum { CD_RANK_PROBE_EVERY = 32 };

/* One sibling's record. Set `cost` and leave the rest zero; `cost` may change at any time. */
typedef struct cd_rank {
    double cost;
    double outcomes; /* both decay, so that the last hundred or so count */
    double false_hits;
    uint32_t passed_over; /* since the last probe */
    bool left_out;        /* at its last yes */
} cd_rank;

/* The sibling was asked on the strength of its digest, and had the object or not. */
void cd_rank_observe(cd_rank *rank, bool hit);

/* The chance that its yes is a true hit: 1 before any outcome, and never 0. */
double cd_rank_chance(const cd_rank *rank);

/* Always true of a sibling with no outcomes, since a proxy may report none. */
bool cd_rank_worth_asking(const cd_rank *rank, double miss_penalty);

/*
 * Takes the records of the `count` siblings that said yes to one lookup. Fills `order`, which has
 * room for `count`, with the indexes of those selected, and returns how many they are.
 *
 * The least cost for each true hit comes first, which makes asking in turn cheapest. At equal costs
 * that is the likeliest. Ties keep the order given.
 */
size_t cd_rank_order(cd_rank *const said_yes[], size_t count, double miss_penalty, size_t order[]);

/*
 * The same, for a mesh. `ids` has a different number for each sibling, which should not change.
 *
 * Siblings of one cost whose chances differ by no more than sampling error are equally good. The
 * key and the ids order those, so they share the load evenly, and one key keeps going to one of
 * them. However many are left out, only one lookup in CD_RANK_PROBE_EVERY probes any.
 */
size_t cd_rank_select(const cd_key *key, cd_rank *const said_yes[], const uint64_t ids[],
                      size_t count, double miss_penalty, size_t order[]);

/* An id for the sibling of this name, the same on every node. */
uint64_t cd_rank_id(const char *name, size_t len);

#endif
