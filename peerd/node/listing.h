/*
 * The keys that a feed has listed during a resync. It keeps 8 bytes of each, since a second key set
 * would double the daemon's memory.
 */
#ifndef PEERD_LISTING_H
#define PEERD_LISTING_H

#include "cabdigest/keyset.h"

typedef struct listing listing;

/* NULL when out of memory. */
listing *listing_new(void);
void listing_free(listing *l);

/* False when out of memory. */
bool listing_add(listing *l, const cd_key *key);

/* Visits the entries in one shard of `set` that are not listed. Returns how many it has in all. */
size_t listing_visit_unlisted(listing *l, const cd_keyset *set, unsigned shard,
                              cd_entry_visitor *visit, void *context);

#endif
