#include "peerd/node/listing.h"

#include <stdlib.h>

#include "cabdigest/buf.h"
#include "digest/core/mix.h"

struct listing {
    cd_buf shards[CD_SHARDS]; /* of uint64_t */
};

static uint64_t summary_of(const cd_key *key)
{
    return cd_mix(cd_key_half(key, 0)) + cd_key_half(key, 1);
}

listing *listing_new(void)
{
    return calloc(1, sizeof(listing));
}

void listing_free(listing *l)
{
    for (size_t i = 0; l && i < CD_SHARDS; i++)
        cd_buf_free(&l->shards[i]);
    free(l);
}

bool listing_add(listing *l, const cd_key *key)
{
    cd_buf *shard = &l->shards[cd_key_shard(key)];
    const uint64_t summary = summary_of(key);
    cd_buf_put(shard, &summary, sizeof summary);
    return !shard->failed;
}

static int compare(const void *a, const void *b)
{
    const uint64_t x = *(const uint64_t *)a;
    const uint64_t y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

typedef struct unlisted_filter {
    void *sorted;
    size_t count;
    cd_entry_visitor *visit;
    void *context;
} unlisted_filter;

static void visit_if_unlisted(void *context, const cd_entry *entry)
{
    const unlisted_filter *s = context;
    const uint64_t summary = summary_of(&entry->key);
    if (s->count == 0 || !bsearch(&summary, s->sorted, s->count, sizeof summary, compare))
        s->visit(s->context, entry);
}

size_t listing_visit_unlisted(listing *l, const cd_keyset *set, unsigned shard,
                              cd_entry_visitor *visit, void *context)
{
    unlisted_filter s = {l->shards[shard].data, l->shards[shard].len / sizeof(uint64_t), visit,
                         context};
    if (s.count > 0)
        qsort(s.sorted, s.count, sizeof(uint64_t), compare);
    return cd_keyset_visit(set, shard, visit_if_unlisted, &s);
}
