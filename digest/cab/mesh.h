/*
 * What takes the place of Algorithm 1 when several siblings read the digest. doc/internals/cab.md
 * has the reasoning.
 *
 * A lookup then tests several digests, whose false positives add up. The filter has the largest
 * size, and the number of hashes is tuned in its place: a sparse filter with few hashes flips fewer
 * bits for each object than a dense one with the same false-positive rate.
 */
#ifndef CABDIGEST_CAB_MESH_H
#define CABDIGEST_CAB_MESH_H

#include "digest/cab/cab.h"

/* These `hashes`, but no fewer than the `readers` need, and no more than are of use. */
cd_cab_choice cd_cab_mesh_choice(const cd_cab_params *params, uint32_t readers, uint32_t hashes);

/* The most hashes that the budget can keep fresh, going by a segment under `now`. */
cd_cab_choice cd_cab_mesh_step(const cd_cab_params *params, uint32_t readers, cd_cab_choice now,
                               const cd_cab_evidence *seen);

#endif
