/*
 * The state directory. Changes are appended to one file. When that has grown to twice what it
 * describes, a new one is built beside it, a shard at a time, and renamed over it.
 */
#ifndef PEERD_STATE_STATE_H
#define PEERD_STATE_STATE_H

#include "peerd/node/node.h"
#include "peerd/state/format.h"

/* Locks the directory, and loads it into the node. */
state_store *state_start(node *n, cd_error *err);
/* Writes and seals what remains. Accepts NULL. */
void state_stop(state_store *s);

void state_record(state_store *s, state_record_type type, const cd_key *key, uint32_t time);

/* Moves the writing on, and says whether there is more to do at once. */
bool state_work(state_store *s);

/* Why changes are not being saved, or NULL. Accepts NULL. */
const char *state_error(const state_store *s);

#endif
