/*
 * Finds the copies that a purge covers, in a time that depends on their number and hardly on the
 * size of the cache. It needs only libc, and has no lock.
 *
 * A copy with three tags costs under 150 bytes besides its URL. Past `max_bytes`, or with more than
 * CD_INDEX_MAX_TAGS, a copy is kept without its tags, and every purge by tag covers it.
 */
#ifndef CABDIGEST_PURGE_INDEX_H
#define CABDIGEST_PURGE_INDEX_H

#include "digest/purge/purge.h"

enum { CD_INDEX_MAX_TAGS = 4096, CD_INDEX_DEFAULT_BYTES = 1 << 30 };

typedef struct cd_index cd_index;
typedef struct cd_index_entry cd_index_entry;

typedef struct cd_index_usage {
    size_t entries;
    size_t bytes;        /* with the URLs */
    size_t without_tags; /* entries that every purge by tag covers */
} cd_index_usage;

/* `seed` is unguessable. NULL when out of memory. */
cd_index *cd_index_new(uint64_t seed, size_t max_bytes);
/* Frees the entries too. Accepts NULL. */
void cd_index_free(cd_index *index);

/* Keeps the copy's URL, its tags and its fetch. NULL when out of memory. */
cd_index_entry *cd_index_add(cd_index *index, const cd_copy *copy, void *owner);
/* Accepts NULL. */
void cd_index_remove(cd_index *index, cd_index_entry *entry);

void *cd_index_owner(const cd_index_entry *entry);
slice cd_index_url(const cd_index_entry *entry);
cd_fetch_id cd_index_fetch(const cd_index_entry *entry);
/* After a revalidation. */
void cd_index_set_fetch(cd_index_entry *entry, cd_fetch_id fetch);

/* It may remove the entry that it is given, and must change nothing else in the index. */
typedef void cd_index_visitor(void *context, cd_index_entry *entry);

/* Visits each covered copy once, and returns how many. A ban covers none. */
size_t cd_index_visit(cd_index *index, const cd_purge *purge, cd_index_visitor *visit,
                      void *context);

cd_index_usage cd_index_describe(const cd_index *index);

#endif
