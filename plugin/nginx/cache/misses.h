/*
 * Dates the files that have no note: those of nginx by configuration, and of release 0.2's module.
 * Both tell peerd of a miss before they fetch, but cannot say which miss a file is from.
 */
#ifndef PLUGIN_NGINX_CACHE_MISSES_H
#define PLUGIN_NGINX_CACHE_MISSES_H

#include <stdbool.h>

#include "digest/core/lru.h"
#include "digest/purge/purge.h"

/* It must not move. */
typedef struct nginx_misses {
    cd_lru runs;
    cd_moment with_credentials; /* the last miss that had some. nginx does not give its URL */
} nginx_misses;

/* A file that nginx has just written. */
typedef struct nginx_arrival {
    cd_moment began_by;   /* its fetch began no later than this */
    bool may_be_siblings; /* it has the header that the router adds to a sibling's copy */
} nginx_arrival;

void nginx_misses_init(nginx_misses *misses, uint64_t seed);
void nginx_misses_free(nginx_misses *misses);

void nginx_misses_begin(nginx_misses *misses, const cd_key *url, bool to_sibling, cd_moment now);
/* One has ended with no file that we can read. */
void nginx_misses_abandon(nginx_misses *misses, const cd_key *url);
/* Returns a time no later than the start of the file's fetch from the origin, or 0 if unknown. */
cd_moment nginx_misses_end(nginx_misses *misses, const cd_key *url, nginx_arrival file,
                           cd_moment now);
/* Whether a fetch that this has dated is known to have been made without credentials. */
bool nginx_misses_was_anonymous(const nginx_misses *misses, cd_fetch_id fetch);

#endif
