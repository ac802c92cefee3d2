/* Follows a log file, as `tail -F` does: it may appear late, be renamed away, or be truncated. */
#ifndef PLUGIN_API_TAIL_H
#define PLUGIN_API_TAIL_H

#include <jansson.h>
#include <uv.h>

#include "digest/core/slice.h"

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

/*
 * tail_poll() in steps, for reading two logs in the order of their times. Fill, which says whether
 * there may be more beyond what it now holds; then peek at each line, and take it, which calls the
 * handler. Filling and peeking accept NULL.
 */
bool tail_fill(tail *t);
bool tail_peek(tail *t, slice *line);
void tail_take(tail *t);

/* Goes back to `bytes` before the end of the file, or to its start. Accepts NULL. */
void tail_rewind(tail *t, uint64_t bytes);
/* For the handler: whether its line was handled or passed over before a rewind. */
bool tail_is_history(const tail *t);

/* Calls `wake` with the handler's context as soon as the file grows, where the system can tell. */
void tail_watch(tail *t, uv_loop_t *loop, void (*wake)(void *context));

/* Why the file cannot be read, as an errno, or 0. */
int tail_error(const tail *t);

#endif
