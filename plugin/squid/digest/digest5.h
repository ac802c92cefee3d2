/* Squid's own cache digest, version 5: a header of 128 bytes, then a Bloom filter's mask. */
#ifndef PLUGIN_SQUID_DIGEST_DIGEST5_H
#define PLUGIN_SQUID_DIGEST_DIGEST5_H

#include "plugin/api/plugin.h"

#define DIGEST5_PATH "/squid-internal-periodic/store_digest"

enum { DIGEST5_HEADER_BYTES = 128 };

extern const foreign_format digest5_format;

/* Makes `out` an empty digest that is sized for this many objects. False when out of memory. */
bool digest5_begin(cd_buf *out, size_t objects);
void digest5_add(cd_buf *digest, const cd_key *key);

#endif
