/* How well one value suits a role. */
#ifndef REPLAY_GRADE_H
#define REPLAY_GRADE_H

#include "digest/replay/log/fields/roles.h"

typedef enum grade {
    GRADE_MISFIT,
    GRADE_POSSIBLE, /* a key for a URL, a name for a client, seconds from some start for a time */
    GRADE_TYPICAL,
} grade;

/* `value` is neither empty nor "-". */
grade grade_value(role r, slice value);

bool value_is_method(slice value);

/* A domain name with a dot, and perhaps a port. */
bool value_is_domain(slice value);

#endif
