/* Follows a log file, as `tail -F` does: it may appear late, be renamed away, or be truncated. */
#ifndef PLUGIN_TAIL_H
#define PLUGIN_TAIL_H

#include <jansson.h>

#include "digest/util/slice.h"

/* Returns false for a line that it does not understand. */
typedef bool tail_handler(void *context, slice line);

typedef struct tail tail;

/*
 * With `skip_existing`, what the file holds now is passed over. `path` must outlive the tail.
 * NULL when out of memory.
 */
tail *tail_new(const char *path, bool skip_existing, tail_handler *handle, void *context);
/* These three accept NULL. */
void tail_free(tail *t);
/* Handles a slice of what is new, and says whether there may be more. */
bool tail_poll(tail *t);
json_t *tail_status(const tail *t);

#endif
