/* Whole files, byte for byte, with their modes, owners and times. */
#ifndef PLUGIN_SETUP_FILES_H
#define PLUGIN_SETUP_FILES_H

#include <limits.h>
#include <stdio.h>
#include <sys/types.h>
#include <time.h>

#include "cabdigest/buf.h"
#include "cabdigest/error.h"
#include "digest/core/slice.h"

typedef struct file_state {
    bool exists;
    cd_buf text;
    mode_t mode;
    uid_t owner;
    gid_t group;
    struct timespec modified; /* zero for "when it is written" */
} file_state;

typedef struct file_path {
    char text[PATH_MAX];
} file_path;

static inline slice buf_text(const cd_buf *buf)
{
    return (slice){buf->data ? (const char *)buf->data : "", buf->len};
}

static inline void copy_text(char *to, size_t size, slice text)
{
    snprintf(to, size, "%.*s", (int)text.len, text.at);
}

/* `name` if it is absolute, or else that name in the directory of `file`. */
file_path path_beside(const char *file, slice name);
file_path path_directory(const char *file);

/* Appends the rest of the file. */
bool file_read_all(int fd, cd_buf *out);
bool file_write_all(int fd, slice text);

/* A file that does not exist is no error. Free `state->text` either way. */
bool file_load(const char *path, file_state *state, cd_error *err);
/* Writes in place, so that links, ACLs and labels stay. It removes a file that must not exist. */
bool file_store(const char *path, const file_state *state, cd_error *err);
/* Writes a new file and renames it, so that a reader sees all of one version. */
bool file_replace(const char *path, const file_state *state, cd_error *err);

#endif
