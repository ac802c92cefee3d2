/*
 * Which variant of an object a request selects. Squid can be asked only for request headers that
 * are named in advance, so these are the ones that responses commonly vary on and that hold no
 * credentials.
 */
#ifndef PLUGIN_SQUID_LOG_VARIANT_H
#define PLUGIN_SQUID_LOG_VARIANT_H

#include "cabdigest/buf.h"
#include "digest/core/slice.h"
#include "digest/lease/variants.h"

#define SQUID_VARIANT_FORMAT \
    "%#{Accept-Encoding}>h %#{Accept-Language}>h %#{Accept}>h %#{Origin}>h %#{User-Agent}>h"

/* Takes the words of that format. Each header has its own bits of the result. */
uint64_t squid_variant_hash(slice values);
/* The bits that belong to the headers in a logged Vary. */
uint64_t squid_variant_mask(slice vary);

/* Writes "NAME VALUE\n" for each header in a logged Vary. False if one of them is not logged. */
bool squid_variant_describe(slice vary, slice values, cd_buf *out);
/* From such a description: as cd_variant_summary(). */
uint64_t squid_variant_summary(slice variant);
/* From such a description: what Squid appends to the URL to make the variant's store key. */
void squid_variant_write_key(slice variant, cd_buf *out);
/* From such a description: each header line of a request for the variant, ended by a NUL. */
void squid_variant_write_headers(slice variant, cd_buf *out);

#endif
