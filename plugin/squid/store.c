#include "plugin/squid/store.h"

#include <stdlib.h>
#include <time.h>

enum { PAGE_BITS = 14, PAGE_COUNT = SQUID_MAX_DIRS << (SQUID_FILE_BITS - PAGE_BITS) };

struct squid_store {
    const plugin_host *host;
    cd_keyset *current;        /* each key's newest file, as its tag */
    cd_key *pages[PAGE_COUNT]; /* each file's key */
};

squid_store *squid_store_new(const plugin_host *host)
{
    squid_store *store = calloc(1, sizeof *store);
    if (store && (store->current = cd_keyset_new(uv_hrtime()))) {
        store->host = host;
        return store;
    }
    free(store);
    return NULL;
}

void squid_store_free(squid_store *store)
{
    if (!store)
        return;
    for (size_t i = 0; i < PAGE_COUNT; i++)
        free(store->pages[i]);
    cd_keyset_free(store->current);
    free(store);
}

static bool slot_of(squid_file file, uint32_t *slot)
{
    *slot = file.dir << SQUID_FILE_BITS | file.number;
    return file.dir < SQUID_MAX_DIRS && file.number >> SQUID_FILE_BITS == 0;
}

static cd_key *key_in(const squid_store *store, uint32_t slot)
{
    cd_key *page = store->pages[slot >> PAGE_BITS];
    return page ? &page[slot % (1U << PAGE_BITS)] : NULL;
}

bool squid_store_release(squid_store *store, squid_file file)
{
    uint32_t slot;
    if (!slot_of(file, &slot))
        return false;
    const cd_key *key = key_in(store, slot);
    const cd_entry *entry = key ? cd_keyset_find(store->current, key) : NULL;
    if (entry && entry->tag == slot) {
        cd_keyset_remove(store->current, key, NULL);
        store->host->remove(store->host->node, key, CD_EVICTED);
    }
    return true;
}

bool squid_store_put(squid_store *store, squid_file file, const cd_key *key, int64_t expires)
{
    uint32_t slot;
    if (!slot_of(file, &slot))
        return false;
    squid_store_release(store, file); /* in case we missed the release of what was there */
    cd_key **page = &store->pages[slot >> PAGE_BITS];
    if (!*page)
        *page = calloc(1U << PAGE_BITS, sizeof **page);
    cd_entry *entry = *page ? cd_keyset_put(store->current, key, CD_NEVER, &(bool){false}) : NULL;
    if (!entry)
        return true; /* out of memory: the object goes unadvertised */
    entry->tag = slot;
    (*page)[slot % (1U << PAGE_BITS)] = *key;

    const plugin_host *host = store->host;
    if (expires >= 0 && expires <= time(NULL))
        host->remove(host->node, key, CD_EXPIRED);
    else
        host->add(host->node, key,
                  expires < 0 || expires > CD_NEVER ? CD_NEVER : (uint32_t)expires);
    return true;
}
