/* `digestctl setup`: from a running proxy to a peered one, and back. doc/setup.md describes it. */
#ifndef PEERD_CTL_SETUP_SETUP_H
#define PEERD_CTL_SETUP_SETUP_H

#include "peerd/ctl/setup/plan.h"

typedef struct setup_result {
    file_path socket_path; /* of the peerd that now runs; empty after a dry run or an undo */
    cd_buf next_steps;     /* for the operator, to be shown last. The caller frees it */
} setup_result;

/* On failure every file is as it was. */
bool setup_run(const setup_request *request, setup_result *result, cd_error *err);

/* Keeps setup and `digestctl follow` from changing files at once. Returns a file to close, or -1.
 */
int setup_lock(bool waits, cd_error *err);

#endif
