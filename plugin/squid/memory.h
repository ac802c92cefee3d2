/*
 * The shadow of a worker's own memory cache.
 *
 * That is an LRU in pages of 4 KB, with a twist: Squid makes room at most once a second. A full
 * cache keeps the first new object of each second, and drops the others as soon as they are sent.
 */
#ifndef PLUGIN_SQUID_MEMORY_H
#define PLUGIN_SQUID_MEMORY_H

#include "plugin/squid/shadow.h"

/* maximum_object_size_in_memory, by default. */
enum { SQUID_PAGE_BYTES = 4096, SQUID_MAX_MEMORY_OBJECT_BYTES = 512 << 10 };

typedef struct squid_memory squid_memory;

/* NULL when out of memory. `owner` must outlive it. */
squid_memory *squid_memory_new(uint64_t room_bytes, uint64_t seed, const shadow_owner *owner);
void squid_memory_free(squid_memory *m);
void squid_memory_set_room(squid_memory *m, uint64_t room_bytes);

/* These accept NULL, for a cache that does not exist. */
bool squid_memory_has(const squid_memory *m, const cd_key *key);
void squid_memory_drop(squid_memory *m, const cd_key *key);

/* Squid fetched an object in this second. Says whether it kept it. */
bool squid_memory_offer(squid_memory *m, const cd_key *key, uint64_t bytes, uint64_t second);
/* Squid certainly has it, and with `used` has just served it. Says whether that was news. */
bool squid_memory_confirm(squid_memory *m, const cd_key *key, uint64_t bytes, bool used);
/* Something else needed this much for a while. */
void squid_memory_make_room(squid_memory *m, uint64_t bytes);

size_t squid_memory_count(const squid_memory *m);
/* How many offers met a full cache. With requests overlapping, each of those is a guess. */
uint64_t squid_memory_guesses(const squid_memory *m);

/*
 * An audit: begin it, confirm what Squid lists, then sweep until that returns false. The sweep
 * drops each key that was neither offered nor confirmed meanwhile, if `was_covered` says that the
 * list would have had it.
 */
void squid_memory_begin_audit(squid_memory *m);
bool squid_memory_sweep(squid_memory *m, bool (*was_covered)(const void *list, const cd_key *key),
                        const void *list);

#endif
