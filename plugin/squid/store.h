/*
 * What Squid has on disk, by cache_dir and file number.
 *
 * Keys alone will not do. When Squid replaces an object it writes the new file first, and then
 * releases the old one under a private key that means nothing to us.
 */
#ifndef PLUGIN_SQUID_STORE_H
#define PLUGIN_SQUID_STORE_H

#include "plugin/plugin.h"

typedef struct squid_store squid_store;

/* Squid's own limits. */
enum { SQUID_MAX_DIRS = 64, SQUID_FILE_BITS = 25 };

typedef struct squid_file {
    uint32_t dir;
    uint32_t number;
} squid_file;

/* NULL when out of memory. */
squid_store *squid_store_new(const plugin_host *host);
void squid_store_free(squid_store *store);

/* `expires` is as Squid gives it: negative for none. Both fail for a file past Squid's limits. */
bool squid_store_put(squid_store *store, squid_file file, const cd_key *key, int64_t expires);
bool squid_store_release(squid_store *store, squid_file file);

/* The two sources. The first returns false for a line that is not store.log's. */
bool squid_store_log_line(squid_store *store, slice line);
bool squid_swap_state_load(squid_store *store, uint32_t dir, const char *path, cd_error *err);

#endif
