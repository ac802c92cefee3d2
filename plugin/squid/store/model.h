/*
 * Squid logs no evictions from its rock stores and memory caches, so peerd models their replacement
 * policies (slots.h, memory.h). A model reports its conclusions through these callbacks.
 */
#ifndef PLUGIN_SQUID_STORE_MODEL_H
#define PLUGIN_SQUID_STORE_MODEL_H

#include "cabdigest/keyset.h"

/* They may read any model, but must not change one. */
typedef struct model_callbacks {
    void (*on_evicted)(void *context, const cd_key *key);
    /* A key that was reported as evicted has proved to be still cached. */
    void (*on_restored)(void *context, const cd_key *key, uint32_t expires);
    /* Whether a copy in a worker's own memory locks the entry, which prevents its eviction. */
    bool (*is_locked)(const void *context, const cd_key *key);
    void *context;
} model_callbacks;

#endif
