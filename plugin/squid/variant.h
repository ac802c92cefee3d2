/*
 * Which variant of an object a request selects. Squid can be asked only for request headers that
 * are named in advance, so these are the ones that responses commonly vary on and that hold no
 * credentials.
 */
#ifndef PLUGIN_SQUID_VARIANT_H
#define PLUGIN_SQUID_VARIANT_H

#include "digest/util/slice.h"

#define SQUID_VARIANT_FORMAT \
    "%#{Accept-Encoding}>h %#{Accept-Language}>h %#{Accept}>h %#{Origin}>h %#{User-Agent}>h"

/* Takes the words of that format. Each header has its own bits of the result. */
uint64_t squid_variant_hash(slice values);
/* The bits that belong to the headers in a logged Vary. */
uint64_t squid_variant_mask(slice vary);

#endif
