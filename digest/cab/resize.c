#include "digest/cab/resize.h"

enum { KEYS_PER_SLICE = 16384, KEYS_PER_BATCH = 256 };

/* Keys that are loaded into a filter together. */
typedef struct key_batch {
    cd_counting *filter;
    size_t count;
    cd_key keys[KEYS_PER_BATCH];
} key_batch;

static void flush_batch(key_batch *batch)
{
    cd_counting_load(batch->filter, batch->keys, batch->count);
    batch->count = 0;
}

static void add_to_batch(void *context, const cd_entry *entry)
{
    key_batch *batch = context;
    batch->keys[batch->count++] = entry->key;
    if (batch->count == KEYS_PER_BATCH)
        flush_batch(batch);
}

bool cd_resize_work(cd_resize *resize, const cd_keyset *keys)
{
    if (!resize->filter || resize->built)
        return false;
    if (resize->shards == 0) {
        if (cd_counting_warm(resize->filter))
            return true;
    }
    key_batch batch = {.filter = resize->filter};
    for (size_t count = 0; count < KEYS_PER_SLICE && resize->shards < CD_SHARDS; resize->shards++)
        count += cd_keyset_visit(keys, resize->shards, add_to_batch, &batch);
    flush_batch(&batch);
    if (resize->shards == CD_SHARDS)
        resize->built = !cd_counting_finish_load(resize->filter);
    return !resize->built;
}
