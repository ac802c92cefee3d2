/* A format string of nginx, Apache or varnishncsa, as fields with literal text between them. */
#ifndef REPLAY_PATTERN_H
#define REPLAY_PATTERN_H

#include "digest/replay/log/fields/roles.h"

enum { MAX_PATTERN_BYTES = 4096, MAX_PATTERN_FIELDS = 128 };

typedef struct pattern_field {
    meaning meaning;
    size_t spaces; /* that its value has inside */
    char opener;   /* what its value starts with, if that is known */
    slice after;   /* the literal text up to the next field */
} pattern_field;

/* Its slices point into itself, so it cannot be copied. */
typedef struct pattern {
    slice lead;
    pattern_field fields[MAX_PATTERN_FIELDS];
    size_t count;
    size_t wanted; /* up to the last field that has a role */
    size_t needed; /* up to the last that a line cannot do without */
    char literals[MAX_PATTERN_BYTES];
} pattern;

/*
 * Takes the string alone, or the whole log_format or LogFormat directive. `out` must be zeroed.
 * The error continues a sentence that quotes the string.
 */
bool pattern_compile(const char *text, field_names *names, pattern *out, cd_error *err);

#endif
