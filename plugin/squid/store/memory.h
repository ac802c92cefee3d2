/*
 * The model of a worker's own memory cache.
 *
 * It is an LRU in pages of 4 KB, except that Squid evicts from it at most once a second. A full
 * cache keeps the first new object of each second, and drops the others as soon as they are sent.
 */
#ifndef PLUGIN_SQUID_STORE_MEMORY_H
#define PLUGIN_SQUID_STORE_MEMORY_H

#include "plugin/squid/store/model.h"

/* maximum_object_size_in_memory, by default. */
enum { SQUID_PAGE_BYTES = 4096, SQUID_MAX_MEMORY_OBJECT_BYTES = 512 << 10 };

typedef struct squid_memory squid_memory;

/* NULL when out of memory. `callbacks` must outlive it. */
squid_memory *squid_memory_new(uint64_t capacity_bytes, uint64_t seed,
                               const model_callbacks *callbacks);
void squid_memory_free(squid_memory *m);
void squid_memory_set_capacity(squid_memory *m, uint64_t capacity_bytes);

/* These accept NULL, for a cache that does not exist. */
bool squid_memory_has(const squid_memory *m, const cd_key *key);
void squid_memory_drop(squid_memory *m, const cd_key *key);

/* Squid fetched an object in this second. Returns whether the model admitted it. */
bool squid_memory_offer(squid_memory *m, const cd_key *key, uint64_t bytes, uint64_t second);
/* Squid certainly has it, and with `used` has just served it. True if the model lacked it. */
bool squid_memory_confirm(squid_memory *m, const cd_key *key, uint64_t bytes, bool used);
/* Evicts as Squid would to hold `bytes` of something else for a while. */
void squid_memory_make_room(squid_memory *m, uint64_t bytes);

size_t squid_memory_count(const squid_memory *m);
/* How many objects arrived at a full cache. Requests overlap, so each such admission is a guess. */
uint64_t squid_memory_guesses(const squid_memory *m);

/*
 * To reconcile: begin, confirm each key that Squid lists, then sweep until that returns false. The
 * sweep drops each key that was neither offered nor confirmed meanwhile, if `was_covered` says that
 * the list would have included it.
 */
void squid_memory_begin_reconcile(squid_memory *m);
bool squid_memory_sweep(squid_memory *m, bool (*was_covered)(const void *list, const cd_key *key),
                        const void *list);

#endif
