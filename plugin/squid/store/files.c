/* A paged array maps each file to its key. A sharded hash table maps each key back to its file. */
#include "plugin/squid/store/files.h"

#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/core/mix.h"

enum { PAGE_BITS = 14, PAGE_COUNT = SQUID_MAX_DIRS << (SQUID_FILE_BITS - PAGE_BITS) };

/* A linear-probing table of file ids. No id is 0. */
typedef struct shard {
    uint32_t *ids;
    uint32_t size;
    uint32_t count;
} shard;

struct squid_files {
    uint64_t multiplier;
    shard index[CD_SHARDS];
    cd_key *pages[PAGE_COUNT];
};

squid_files *squid_files_new(uint64_t seed)
{
    squid_files *files = calloc(1, sizeof *files);
    if (files)
        files->multiplier = cd_mix(seed) | 1;
    return files;
}

void squid_files_free(squid_files *files)
{
    for (size_t i = 0; files && i < PAGE_COUNT; i++)
        free(files->pages[i]);
    for (size_t i = 0; files && i < CD_SHARDS; i++)
        free(files->index[i].ids);
    free(files);
}

static uint32_t id_of(squid_file file)
{
    CD_ASSERT(squid_file_is_valid(file));
    return (file.dir << SQUID_FILE_BITS | file.number) + 1;
}

/* Its page must exist. */
static cd_key *key_of(const squid_files *files, uint32_t id)
{
    cd_key *page = files->pages[(id - 1) >> PAGE_BITS];
    CD_ASSERT(page);
    return &page[(id - 1) % (1U << PAGE_BITS)];
}

static uint32_t home_of(const squid_files *files, const shard *s, const cd_key *key)
{
    return cd_scale((cd_key_half(key, 0) ^ cd_key_half(key, 1)) * files->multiplier, s->size);
}

static uint32_t after(const shard *s, uint32_t place)
{
    return place + 1 == s->size ? 0 : place + 1;
}

/* The key's place, or the free one where it belongs. */
static uint32_t probe(const squid_files *files, const shard *s, const cd_key *key)
{
    CD_ASSERT(s->count < s->size);
    uint32_t place = home_of(files, s, key);
    while (s->ids[place] && !cd_key_equal(key_of(files, s->ids[place]), key))
        place = after(s, place);
    return place;
}

static bool grow(const squid_files *files, shard *s)
{
    shard grown = {.size = s->size + s->size / 4 + 16, .count = s->count};
    grown.ids = calloc(grown.size, sizeof *grown.ids);
    if (!grown.ids)
        return false;
    for (uint32_t i = 0; i < s->size; i++) {
        if (!s->ids[i])
            continue;
        uint32_t place = home_of(files, &grown, key_of(files, s->ids[i]));
        while (grown.ids[place])
            place = after(&grown, place);
        grown.ids[place] = s->ids[i];
    }
    free(s->ids);
    *s = grown;
    return true;
}

bool squid_files_has(const squid_files *files, const cd_key *key)
{
    const shard *s = &files->index[cd_key_shard(key)];
    return s->count > 0 && s->ids[probe(files, s, key)] != 0;
}

bool squid_files_put(squid_files *files, squid_file file, const cd_key *key)
{
    const uint32_t id = id_of(file);
    cd_key **page = &files->pages[(id - 1) >> PAGE_BITS];
    shard *s = &files->index[cd_key_shard(key)];
    if (!*page)
        *page = calloc(1U << PAGE_BITS, sizeof **page);
    if (!*page)
        return false;
    if (s->count >= s->size / 4 * 3) {
        if (!grow(files, s))
            return false;
    }
    *key_of(files, id) = *key;
    uint32_t *place = &s->ids[probe(files, s, key)];
    s->count += *place == 0;
    *place = id;
    return true;
}

bool squid_files_release(squid_files *files, squid_file file, cd_key *gone)
{
    if (!files->pages[(id_of(file) - 1) >> PAGE_BITS])
        return false;
    const cd_key *key = key_of(files, id_of(file));
    shard *s = &files->index[cd_key_shard(key)];
    if (s->count == 0)
        return false;
    uint32_t hole = probe(files, s, key);
    if (s->ids[hole] != id_of(file))
        return false;
    *gone = *key;
    for (uint32_t place = after(s, hole); s->ids[place]; place = after(s, place)) {
        const uint32_t home = home_of(files, s, key_of(files, s->ids[place]));
        if (place - home >= place - hole) { /* distances wrap, but keep their order */
            s->ids[hole] = s->ids[place];
            hole = place;
        }
    }
    s->ids[hole] = 0;
    s->count--;
    return true;
}
