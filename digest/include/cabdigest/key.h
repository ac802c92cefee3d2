/*
 * Keys. The key of a URL is the MD5 of the byte 0x01 followed by the URL, with the scheme and host
 * in lower case and the default port dropped. That is Squid's store key for a GET.
 */
#ifndef CABDIGEST_KEY_H
#define CABDIGEST_KEY_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "error.h"

enum { CD_KEY_BYTES = 16, CD_KEY_HEX_LEN = 2 * CD_KEY_BYTES };

typedef struct cd_key {
    uint8_t bytes[CD_KEY_BYTES];
} cd_key;

/* Holds OpenSSL's state between keys. One thread may use it at a time. */
typedef struct cd_hasher cd_hasher;

/* Works in FIPS mode too. Fails where OpenSSL was built without MD5. */
cd_hasher *cd_hasher_new(cd_error *err);
void cd_hasher_free(cd_hasher *hasher);

/* Text that is not an absolute URL is hashed as it stands. */
cd_key cd_key_of_url(cd_hasher *hasher, const char *url, size_t len);

/* Takes exactly 32 hexadecimal digits, in either case. */
bool cd_key_from_hex(const char *hex, size_t len, cd_key *key);

static inline bool cd_key_equal(const cd_key *a, const cd_key *b)
{
    return memcmp(a->bytes, b->bytes, CD_KEY_BYTES) == 0;
}

/* The first (0) or second (1) eight bytes, as a big-endian number. */
static inline uint64_t cd_key_half(const cd_key *key, size_t half)
{
    const uint8_t *b = key->bytes + 8 * half;
    return (uint64_t)b[0] << 56 | (uint64_t)b[1] << 48 | (uint64_t)b[2] << 40 |
           (uint64_t)b[3] << 32 | (uint64_t)b[4] << 24 | (uint64_t)b[5] << 16 |
           (uint64_t)b[6] << 8 | b[7];
}

#endif
