/* How the shadow of a store that logs no evictions tells its owner what it has concluded. */
#ifndef PLUGIN_SQUID_SHADOW_H
#define PLUGIN_SQUID_SHADOW_H

#include "cabdigest/keyset.h"

/* These may look at any shadow, but must not change one. */
typedef struct shadow_owner {
    void (*gone)(void *context, const cd_key *key);
    /* It was not evicted after all. */
    void (*back)(void *context, const cd_key *key, uint32_t expires);
    /* Whether a copy in a worker's own memory keeps the entry locked, and so from eviction. */
    bool (*is_locked)(const void *context, const cd_key *key);
    void *context;
} shadow_owner;

#endif
