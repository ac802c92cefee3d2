/* Appends to one state file from a thread, so that a slow disk never holds up a lookup. */
#ifndef PEERD_STATE_WRITER_H
#define PEERD_STATE_WRITER_H

#include "peerd/state/format.h"

#define STATE_FILE "state"
#define NEW_STATE_FILE "state.new"

/* What a job does after appending. */
typedef enum writer_step {
    WRITER_APPEND,
    WRITER_SEAL,    /* sync, and record in the header that the file is whole so far */
    WRITER_INSTALL, /* rename NEW_STATE_FILE to STATE_FILE, and sync the directory */
} writer_step;

typedef struct writer_status {
    bool busy;        /* if so, the rest is from before this job */
    writer_step step; /* of the latest job */
    int error;        /* the errno that ended its use, or 0 */
    uint64_t size_bytes;
} writer_status;

typedef struct writer writer;

/*
 * Continues STATE_FILE after its first `size_bytes`, or with 0 starts NEW_STATE_FILE. NULL with
 * errno set on failure.
 */
writer *writer_open(int dir_fd, uint64_t size_bytes);
/* Drops what is queued and returns at once. The thread frees the writer. */
void writer_close(writer *w);

/* Where records wait for the next job. */
state_blocks *writer_queue(writer *w);
/* Hands the queue to the thread, which must not be busy. */
void writer_start(writer *w, writer_step step);

writer_status writer_poll(writer *w);
writer_status writer_wait(writer *w);

#endif
