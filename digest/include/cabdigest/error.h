/* Errors: a code for programs and a sentence for people. */
#ifndef CABDIGEST_ERROR_H
#define CABDIGEST_ERROR_H

#include <stdbool.h>

typedef enum cd_code {
    CD_OK,
    CD_NO_MEMORY,
    CD_INVALID,     /* an argument or a setting makes no sense */
    CD_IO,          /* the system refused */
    CD_TRUNCATED,   /* the input ends inside a message */
    CD_CORRUPT,     /* a checksum or a structure is wrong */
    CD_TOO_LARGE,   /* past a stated limit */
    CD_UNSUPPORTED, /* a newer format or an unknown kind of digest */
    CD_GAP,         /* a message was missed */
    CD_RESTARTED,   /* the publisher is not the one that the copy came from */
    CD_DIVERGED,    /* same version, other content */
} cd_code;

typedef struct cd_error {
    cd_code code;
    char text[512];
} cd_error;

/* Both accept a NULL `err`. */
void cd_error_set(cd_error *err, cd_code code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Puts "CONTEXT: " before the text, as an error travels up to where the context is known. */
void cd_error_prefix(cd_error *err, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* For `return CD_FAIL(...)` in a function that returns false on failure. */
#define CD_FAIL(err, code, ...) (cd_error_set(err, code, __VA_ARGS__), false)
#define CD_FAIL_MEMORY(err) CD_FAIL(err, CD_NO_MEMORY, "out of memory")

#endif
