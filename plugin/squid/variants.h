/*
 * The variants that Squid has stored of each object with Vary. Each has a store key of its own,
 * which no purge of the URL reaches.
 *
 * Few variants are distinct across a whole cache, so each is held once, and an object has only a
 * 32-bit filter of those that it may have. An object is forgotten when its last variant is stale.
 */
#ifndef PLUGIN_SQUID_VARIANTS_H
#define PLUGIN_SQUID_VARIANTS_H

#include "plugin/squid/access_log.h"

typedef struct squid_variants squid_variants;

/* NULL when out of memory. */
squid_variants *squid_variants_new(uint64_t seed);
void squid_variants_free(squid_variants *v);

/* Squid stored the response to this request, which is fresh until `expires`. */
void squid_variants_add(squid_variants *v, const cd_key *key, const squid_request *r,
                        uint32_t expires);
bool squid_variants_has(const squid_variants *v, const cd_key *key);

#endif
