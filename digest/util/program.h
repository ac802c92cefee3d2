/* How every program ends. Each function returns the exit status. */
#ifndef UTIL_PROGRAM_H
#define UTIL_PROGRAM_H

#include "cabdigest/error.h"

/* 0, unless standard output could not be written. */
int program_finish(void);
/* 1. */
int program_fail(const cd_error *err);
/* 2, for bad usage. */
int program_misused(const cd_error *err);

int program_version(void);

#endif
