/*
 * The latest purges, for testing a copy as it arrives: one whose fetch a purge overtook, or one
 * from a sibling that has not applied a purge. It needs only libc, and has no lock.
 *
 * Hard purges of URLs and all the others are kept apart, so that a flood of the first cannot push
 * out the second. A purge that is repeated takes no more room.
 */
#ifndef CABDIGEST_PURGE_HISTORY_H
#define CABDIGEST_PURGE_HISTORY_H

#include "digest/purge/purge.h"

enum { CD_HISTORY_DEFAULT_BYTES = 8 << 20 };

typedef struct cd_history cd_history;

/* Each of the two parts may grow to `max_bytes`. NULL when out of memory. */
cd_history *cd_history_new(uint64_t seed, size_t max_bytes);
/* Accepts NULL. */
void cd_history_free(cd_history *history);

/* Copies the purge, unless it is a refresh. Several tags are kept as one purge for each. */
void cd_history_add(cd_history *history, const cd_purge *purge);

/* `by`, unless it is NULL, gets the strongest purge that covers the copy, until the next add. */
cd_cover cd_history_check(const cd_history *history, const cd_copy *copy, cd_purge *by);

/* Visits the purges that match the copy, whatever their moments. */
typedef void cd_purge_visitor(void *context, const cd_purge *purge);
void cd_history_match(const cd_history *history, const cd_copy *copy, cd_purge_visitor *visit,
                      void *context);

/* No later than this, purges other than hard ones of URLs have been forgotten. 0 if none has. */
cd_moment cd_history_forgotten(const cd_history *history);
/* The same for hard purges of URLs. */
cd_moment cd_history_forgotten_urls(const cd_history *history);

/* A place in the history. All zeros is its start. */
typedef struct cd_history_cursor {
    uint64_t urls;
    uint64_t others;
} cd_history_cursor;

/* The start, but past the hard purges of URLs so far. */
cd_history_cursor cd_history_skip_urls(const cd_history *history);
/* Gives the next purge, until the next add, and moves past it. False at the end. */
bool cd_history_next(const cd_history *history, cd_history_cursor *cursor, cd_purge *purge);

#endif
