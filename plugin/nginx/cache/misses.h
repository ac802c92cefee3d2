/*
 * The misses that nginx has brought to peerd, and whose files have yet to come. nginx asks before
 * it fetches, so they tell how old a copy is, which its file does not.
 */
#ifndef PLUGIN_NGINX_CACHE_MISSES_H
#define PLUGIN_NGINX_CACHE_MISSES_H

#include <stdbool.h>

#include "digest/core/lru.h"

/* It must not move. Times are on the loop's clock. */
typedef struct nginx_misses {
    cd_lru runs;
} nginx_misses;

/* A file that nginx has just written. */
typedef struct nginx_arrival {
    uint64_t began_by_ms; /* its fetch began no later than this */
    bool may_be_siblings; /* it has the header that the router adds to a sibling's copy */
} nginx_arrival;

void nginx_misses_init(nginx_misses *misses, uint64_t seed);
void nginx_misses_free(nginx_misses *misses);

void nginx_misses_begin(nginx_misses *misses, const cd_key *url, bool to_sibling, uint64_t now_ms);
/* One has ended with no file that we can read. */
void nginx_misses_abandon(nginx_misses *misses, const cd_key *url);
/* Returns a time no later than the start of the file's fetch from the origin, or 0 if unknown. */
uint64_t nginx_misses_end(nginx_misses *misses, const cd_key *url, nginx_arrival file,
                          uint64_t now_ms);

#endif
