/* Reads a ban as `varnishadm ban` takes it. This needs only libc. */
#ifndef PLUGIN_VARNISH_PARSE_BAN_TEXT_H
#define PLUGIN_VARNISH_PARSE_BAN_TEXT_H

#include "digest/core/slice.h"

/* Both are in the order of Varnish's own codes. */

typedef enum ban_field {
    BAN_REQ_URL,
    BAN_REQ_HEADER,
    BAN_OBJ_HEADER,
    BAN_OBJ_STATUS,
    BAN_OBJ_TTL, /* this and the rest are durations */
    BAN_OBJ_AGE,
    BAN_OBJ_GRACE,
    BAN_OBJ_KEEP,
    BAN_OBJ_LAST_HIT,
    BAN_FIELDS,
} ban_field;

typedef enum ban_comparison {
    BAN_EQUAL,
    BAN_UNEQUAL,
    BAN_MATCHES,
    BAN_DOES_NOT_MATCH,
    BAN_GREATER,
    BAN_AT_LEAST,
    BAN_LESS,
    BAN_AT_MOST,
    BAN_COMPARISONS,
} ban_comparison;

/* The name of a header follows that of its field. */
extern const char *const ban_field_names[BAN_FIELDS];
extern const char *const ban_comparison_names[BAN_COMPARISONS];

enum { BAN_MAX_FIELD_LEN = 120 }; /* Varnish asserts that a header's name is short */

typedef struct ban_test {
    ban_field field;
    ban_comparison comparison;
    const char *field_name; /* with its header's name */
    const char *operand;
    double duration_s;
} ban_test;

/* A ban matches if all its tests do. */
typedef struct ban_expression {
    size_t count;
    ban_test tests[];
} ban_expression;

/* One block, which the caller frees. On failure NULL, and `*error` says why. */
ban_expression *ban_parse(slice text, const char **error);

#endif
