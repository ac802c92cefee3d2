/*
 * Memory for tables that are read at random. A large one gets a mapping of its own, on huge pages
 * where the system has them: that spares most TLB misses, and all of it goes back when it is freed.
 */
#ifndef CABDIGEST_PAGES_H
#define CABDIGEST_PAGES_H

#include <stddef.h>

/* Zeroed. NULL when out of memory. */
void *cd_pages_new(size_t bytes);
/* Takes the size that was asked for. */
void cd_pages_free(void *pages, size_t bytes);

/* Makes the system supply these bytes, which must still be zero, now and not when first used. */
void cd_pages_touch(void *start, size_t bytes);

#endif
