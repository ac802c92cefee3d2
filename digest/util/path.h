/* Paths for other processes, which have working directories of their own. */
#ifndef UTIL_PATH_H
#define UTIL_PATH_H

#include <limits.h>
#include <stdbool.h>

typedef struct full_path {
    char text[2 * PATH_MAX];
} full_path;

/* The file need not exist. If the working directory is unknown, fails and copies `given`. */
bool path_make_absolute(const char *given, full_path *out);

/* Joins the running program's directory and `name`. Fails if that directory is unknown. */
bool path_beside_program(const char *name, full_path *out);

#endif
