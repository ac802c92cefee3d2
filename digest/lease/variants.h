/*
 * Which variants of an object a node holds, in 64 bits, for a proxy that cannot afford to ask for
 * one that is not there. A request's variant has a hash of each of five headers. A summary says
 * which of them the object varies on, and has a Bloom filter of its variants. 0 is unknown.
 */
#ifndef CABDIGEST_LEASE_VARIANTS_H
#define CABDIGEST_LEASE_VARIANTS_H

#include <stdbool.h>

#include "digest/core/mix.h"

enum { CD_VARIANT_HEADERS = 5, CD_VARIANT_BITS_PER_HEADER = 64 / CD_VARIANT_HEADERS };

/* The bits of a variant that belong to one header. */
static inline uint64_t cd_variant_field(unsigned header)
{
    return ((UINT64_C(1) << CD_VARIANT_BITS_PER_HEADER) - 1)
           << (header * CD_VARIANT_BITS_PER_HEADER);
}

/* Of one variant. `headers` has a bit for each that counts. Those of one `headers` add by OR. */
static inline uint64_t cd_variant_summary(uint64_t headers, uint64_t variant)
{
    headers &= (1U << CD_VARIANT_HEADERS) - 1;
    uint64_t selecting = 0;
    for (unsigned header = 0; header < CD_VARIANT_HEADERS; header++)
        selecting |= headers >> header & 1 ? variant & cd_variant_field(header) : 0;
    const uint64_t hash = cd_mix(selecting + 1);
    const uint64_t places = 64 - CD_VARIANT_HEADERS;
    const uint64_t bits = UINT64_C(1) << hash % places | UINT64_C(1) << (hash >> 32) % places;
    return headers | bits << CD_VARIANT_HEADERS;
}

/* A variant of 0 is that of a request which names none. */
static inline bool cd_variants_may_have(uint64_t summary, uint64_t variant)
{
    return summary == 0 || variant == 0 || (cd_variant_summary(summary, variant) & ~summary) == 0;
}

#endif
