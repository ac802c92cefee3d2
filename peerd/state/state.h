/*
 * The state directory. Changes are appended to one file. When that has grown to twice what it
 * describes, a new one is built beside it, a shard at a time, and renamed over it.
 */
#ifndef PEERD_STATE_STATE_H
#define PEERD_STATE_STATE_H

#include "peerd/node/node.h"

typedef struct state_store state_store;

/* Locks the directory, loads it into the node, and from then on records the node's changes. */
state_store *state_start(node *n, cd_error *err);
/* Writes and seals what remains, and fails if changes were lost. Accepts NULL. */
bool state_stop(state_store *s, cd_error *err);

/* Does a slice of the writing, and says whether there is more to do at once. */
bool state_work(state_store *s);

/* Starts writing new purges at once, since a crash would keep them from a sibling that is down. */
void state_save_purges(state_store *s);

/* Why changes are not being saved, or NULL. Accepts NULL. */
const char *state_error(const state_store *s);

#endif
