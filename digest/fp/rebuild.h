/*
 * After a bulk change, such as the load at start, a new set is built beside the published one, a
 * slice at a time. It is sent as a full digest if that is free, or if the budget covers it.
 */
#ifndef CABDIGEST_FP_REBUILD_H
#define CABDIGEST_FP_REBUILD_H

#include "digest/fp/tracker.h"

typedef struct cd_fp_rebuild {
    cd_fp_tracker *tracker;
    cd_fp_set *set; /* owned; NULL unless a rebuild is under way */
    unsigned width;
    unsigned shards; /* how many shards of the key set are in it */
} cd_fp_rebuild;

/* Starts, continues or abandons a rebuild, as the unqueued changes require. True if work remains.
 */
bool cd_fp_rebuild_work(cd_fp_rebuild *r);
/* Completes a rebuild at once if a full digest beats patches, and says whether it did. */
bool cd_fp_rebuild_now(cd_fp_rebuild *r);
void cd_fp_rebuild_add(cd_fp_rebuild *r, const cd_key *key);
void cd_fp_rebuild_remove(cd_fp_rebuild *r, const cd_key *key);
/* Encodes the new set as a full digest, if it is complete and affordable. */
bool cd_fp_rebuild_encode(cd_fp_rebuild *r, cd_update *update);
/* The full digest was sent: hands the new set to the tracker. */
void cd_fp_rebuild_commit(cd_fp_rebuild *r);

#endif
