/* The bytes of a file or of standard input, decompressed if their content says so. */
#ifndef UTIL_INPUT_H
#define UTIL_INPUT_H

#include <stddef.h>
#include <stdint.h>

#include "cabdigest/error.h"

typedef struct input input;

/* "-" is standard input. Errors do not name the file; the caller does. */
input *input_open(const char *path, cd_error *err);
void input_close(input *in);

/* Waits for at least one byte. `*got` is 0 at the end. */
bool input_read(input *in, uint8_t *to, size_t room, size_t *got, cd_error *err);

/* How much of the file has been read, from 0 to 1, or -1 if its size is unknown. */
double input_progress(const input *in);

#endif
