/*
 * What ufs, aufs and diskd stores hold, by cache_dir and file number. It takes about 22 bytes an
 * object.
 *
 * Keys alone will not do. When Squid replaces an object it writes the new file first, and then
 * releases the old one under a private key that means nothing to us.
 */
#ifndef PLUGIN_SQUID_STORE_FILES_H
#define PLUGIN_SQUID_STORE_FILES_H

#include "cabdigest/keyset.h"

/* Squid's own limits. */
enum { SQUID_MAX_DIRS = 64, SQUID_FILE_BITS = 25 };

typedef struct squid_file {
    uint32_t dir;
    uint32_t number;
} squid_file;

static inline bool squid_file_is_valid(squid_file file)
{
    return file.dir < SQUID_MAX_DIRS && file.number >> SQUID_FILE_BITS == 0;
}

typedef struct squid_files squid_files;

/* NULL when out of memory. */
squid_files *squid_files_new(uint64_t seed);
void squid_files_free(squid_files *files);

bool squid_files_has(const squid_files *files, const cd_key *key);
/* Makes this the key's file. It must be valid, and released. False when out of memory. */
bool squid_files_put(squid_files *files, squid_file file, const cd_key *key);
/* True if this was the newest file of some key, which is then no longer stored and is in `gone`. */
bool squid_files_release(squid_files *files, squid_file file, cd_key *gone);

#endif
