/*
 * Reads the cache's files and directories on libuv's threads, so that a slow disk does not hold up
 * the loop. One batch runs at a time, and its results come back on the loop, in order.
 */
#ifndef PLUGIN_NGINX_CACHE_READER_H
#define PLUGIN_NGINX_CACHE_READER_H

#include <sys/stat.h>
#include <uv.h>

#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/cache/zone.h"

enum { NGINX_BATCH_JOBS = 128 };

/* A directory below the cache's, as in "/c/29", or "" for that one. */
typedef struct nginx_subdir {
    char text[NGINX_MAX_LEVELS * 3 + 1];
} nginx_subdir;

typedef enum nginx_job_kind {
    NGINX_LIST_DIRECTORY,
    NGINX_READ_FILE, /* that a scan has found */
    NGINX_READ_REWRITTEN,
    NGINX_READ_REPLACED, /* a new file was renamed into place */
    NGINX_READ_DELETED,  /* the event may be of a directory that was moved away */
    NGINX_NOTE_BYPASS,   /* reads nothing: it only waits for the jobs before it */
} nginx_job_kind;

typedef struct nginx_job {
    nginx_job_kind kind;
    nginx_subdir dir;
    cd_key name; /* of the file */
} nginx_job;

typedef struct nginx_result {
    nginx_job job;
    nginx_path path;
    int error; /* an errno, or 0 */

    cd_buf entries; /* of a directory: an nginx_job for each file and directory of nginx's */

    cd_buf head; /* of a file, which `file` points into */
    nginx_file file;
    slice lines;        /* of the response's head, in place of `file.head` */
    cd_error malformed; /* why `file` could not be parsed, or CD_OK */
    struct stat info;
    bool is_main;
    bool has_main; /* nginx finds a variant only through its main file */
} nginx_result;

typedef struct nginx_reader nginx_reader;

/* Takes a batch's results, which last until it returns. */
typedef void nginx_batch_handler(void *context, const nginx_result *results, size_t count);

/* NULL when out of memory. */
nginx_reader *nginx_reader_new(const nginx_zone *zone, nginx_batch_handler *handle, void *context);
/* A batch that is running ends by itself, unreported. */
void nginx_reader_free(nginx_reader *reader);

bool nginx_reader_is_busy(const nginx_reader *reader);
/*
 * Starts up to NGINX_BATCH_JOBS jobs. The reader must not be busy, which it no longer is when the
 * handler is called. Without a loop, the batch is done and handled before this returns.
 */
void nginx_reader_start(nginx_reader *reader, uv_loop_t *loop, const nginx_job *jobs, size_t count);

/* The job for a directory's entry. False if nginx would not have given that name. */
bool nginx_job_of_entry(const nginx_subdir *dir, const char *name, nginx_job *job);
/* The job that reads the zone's file of this name. */
nginx_job nginx_job_of_file(const nginx_zone *zone, const cd_key *name);

#endif
