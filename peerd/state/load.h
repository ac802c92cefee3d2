/* Reading the state file into a node that has just opened. */
#ifndef PEERD_STATE_LOAD_H
#define PEERD_STATE_LOAD_H

#include "peerd/node/node.h"

/*
 * Sets a damaged file aside, and says so in the log. `*size_bytes` is how much of the file may be
 * continued, or 0 if a new one is needed.
 */
bool state_load(node *n, int dir_fd, uint64_t *size_bytes, bool *is_damaged, cd_error *err);

#endif
