#include "digest/fp/pool.h"

#include <stdlib.h>
#include <string.h>

#include "digest/core/assert.h"
#include "digest/core/pages.h"

enum { CHUNK_WORDS = 8186, CHUNKS_IN_ARENA = 512 };

/* The word before each block holds its owner, or this. */
#define UNPOOLED UINT32_MAX

typedef struct cd_chunk {
    struct cd_chunk *below;       /* in its stack */
    struct cd_chunk *older_arena; /* only in an arena's first chunk */
    size_t used_words;
    uint32_t words[CHUNK_WORDS];
} chunk;

void cd_pool_free(cd_pool *pool)
{
    for (chunk *arena = pool->arena, *older; arena; arena = older) {
        older = arena->older_arena;
        cd_pages_free(arena, CHUNKS_IN_ARENA * sizeof *arena);
    }
    *pool = (cd_pool){0};
}

static chunk *empty_chunk(cd_pool *pool)
{
    chunk *spare = pool->spare;
    if (spare) {
        pool->spare = spare->below;
        return spare;
    }
    if (!pool->arena || pool->arena_chunks == CHUNKS_IN_ARENA) {
        chunk *arena = cd_pages_new(CHUNKS_IN_ARENA * sizeof *arena);
        if (!arena)
            return NULL;
        arena->older_arena = pool->arena;
        pool->arena = arena;
        pool->arena_chunks = 0;
    }
    return &pool->arena[pool->arena_chunks++];
}

static uint32_t *take_words(cd_pool *pool, chunk **top, size_t words)
{
    if (!*top || (*top)->used_words + words > CHUNK_WORDS) {
        chunk *fresh = empty_chunk(pool);
        if (!fresh)
            return NULL;
        fresh->below = *top;
        *top = fresh;
    }
    (*top)->used_words += words;
    return (*top)->words + (*top)->used_words - words;
}

uint32_t *cd_pool_take(cd_pool *pool, uint32_t room, uint32_t owner, bool pooled)
{
    const size_t size = room / CD_POOL_STEP;
    const size_t words = (size_t)room + 1;
    pooled &= size < CD_POOL_SIZES;
    uint32_t *start =
        pooled ? take_words(pool, &pool->in_use[size], words) : malloc(words * sizeof *start);
    if (!start)
        return NULL;
    *start = pooled ? owner : UNPOOLED;
    return start + 1;
}

bool cd_pool_give_back(cd_pool *pool, uint32_t *block, uint32_t room, uint32_t *moved_owner)
{
    if (!block || block[-1] == UNPOOLED) {
        cd_pool_abandon(block);
        return false;
    }
    const size_t words = (size_t)room + 1;
    chunk *top = pool->in_use[room / CD_POOL_STEP];
    CD_ASSERT(top && top->used_words >= words);
    top->used_words -= words;
    const uint32_t *last = top->words + top->used_words;
    memmove(block - 1, last, words * sizeof *last);
    if (top->used_words == 0) {
        pool->in_use[room / CD_POOL_STEP] = top->below;
        top->below = pool->spare;
        pool->spare = top;
    }
    *moved_owner = *last;
    return last != block - 1;
}

void cd_pool_abandon(uint32_t *block)
{
    if (block && block[-1] == UNPOOLED)
        free(block - 1);
}
