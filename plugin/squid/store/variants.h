/*
 * The variants that Squid has stored of each object with Vary. Each has a store key of its own,
 * which no purge of the URL reaches.
 *
 * Most objects have the same few variants, so they share their lists, and an object costs only an
 * entry in a key set. It is forgotten when its last variant is stale.
 */
#ifndef PLUGIN_SQUID_STORE_VARIANTS_H
#define PLUGIN_SQUID_STORE_VARIANTS_H

#include "plugin/squid/log/access_log.h"

typedef struct squid_variants squid_variants;

/* NULL when out of memory. */
squid_variants *squid_variants_new(uint64_t seed);
void squid_variants_free(squid_variants *v);

/* Squid stored the response to this request, which is fresh until `expires`. */
void squid_variants_add(squid_variants *v, const cd_key *key, const squid_request *r,
                        uint32_t expires);
bool squid_variants_has(const squid_variants *v, const cd_key *key);
/* For siblings, as digest/lease/variants.h describes it. */
uint64_t squid_variants_summary(const squid_variants *v, const cd_key *key);
bool squid_variants_has_several(const squid_variants *v, const cd_key *key);

typedef struct variant_cursor {
    uint32_t next;
    bool lacks_some; /* a variant depends on a header that is not logged, or there was no room */
} variant_cursor;

/* Forgets the object, and gives its variants. */
variant_cursor squid_variants_take(squid_variants *v, const cd_key *key);
/* Each is as squid_variant_describe() writes it, and is valid until the next is added. */
bool squid_variants_next(const squid_variants *v, variant_cursor *cursor, slice *variant);

#endif
