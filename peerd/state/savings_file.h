/*
 * The savings of all runs, as savings.json in the state directory. They are only reported, so a
 * file that cannot be read or written costs a warning, and the count starts again.
 */
#ifndef PEERD_STATE_SAVINGS_FILE_H
#define PEERD_STATE_SAVINGS_FILE_H

#include "digest/util/path.h"
#include "peerd/node/node.h"

/* It must not move, and must outlast the loop. All zeros saves nothing. */
typedef struct savings_file {
    const node *node;
    full_path path;
    uv_work_t work;
    json_t *writing; /* on a thread, since a disk may stall */
    json_t *next;
    json_t *latest; /* that has been queued */
    int error;      /* errno of the last write */
    uint64_t due_ms;
    log_limit error_log;
} savings_file;

/* Loads the file into the node. */
void savings_file_start(savings_file *f, node *n);
/* Every few seconds, saves what has changed. */
void savings_file_tick(savings_file *f);
/* Queues the last write, which ends with the loop. */
void savings_file_stop(savings_file *f);

#endif
