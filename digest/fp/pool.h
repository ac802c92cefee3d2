/*
 * Blocks of 32-bit slots for a large set, on huge pages: at ten million fingerprints, finding a
 * small page takes longer than the rest of a lookup.
 *
 * Blocks of one size lie close together with no holes, since the last moves into the place of any
 * that is given back. So the pool never fragments, however the sizes in use drift.
 */
#ifndef CABDIGEST_FP_POOL_H
#define CABDIGEST_FP_POOL_H

#include <stdbool.h>
#include <stdint.h>

enum { CD_POOL_STEP = 8, CD_POOL_SIZES = 32 }; /* a block's room is a multiple of the step */

/* All zeros is an empty pool. Memory goes back to the system only with the whole of it. */
typedef struct cd_pool {
    struct cd_chunk *in_use[CD_POOL_SIZES]; /* a stack for each size; only its top has room */
    struct cd_chunk *spare;
    struct cd_chunk *arena; /* the newest */
    uint32_t arena_chunks;  /* handed out from that */
} cd_pool;

void cd_pool_free(cd_pool *pool);

/* `owner` is any number but UINT32_MAX. An unpooled block is from malloc(). NULL without memory. */
uint32_t *cd_pool_take(cd_pool *pool, uint32_t room, uint32_t owner, bool pooled);

/* Says whether another block has moved to `block`, and if so whose it is. Accepts NULL. */
bool cd_pool_give_back(cd_pool *pool, uint32_t *block, uint32_t room, uint32_t *moved_owner);

/* For before cd_pool_free(): frees the block unless it is pooled. Accepts NULL. */
void cd_pool_abandon(uint32_t *block);

#endif
