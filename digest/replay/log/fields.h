/* The values that the formats of HTTP logs have in common. */
#ifndef REPLAY_FIELDS_H
#define REPLAY_FIELDS_H

#include "digest/replay/log/format.h"

/* Three digits, or one of the ways to say that there was no response. */
bool field_status(slice text, record *out);

/* A size that cannot be read is left unknown. */
void field_size(slice text, record *out);

/* GET /path HTTP/1.1. Anything else leaves a method that is not GET, or no object. */
void field_request_line(slice text, record *out);

/* Takes the text up to a closing quote off `rest`, which starts just after the opening one. */
slice field_take_quoted(slice *rest);

/* Whether it is an IPv4 or IPv6 address, with no port. */
bool field_is_address(slice text);

/* The first of a forwarded-for list, without its port, quotes or brackets. */
slice field_client_address(slice text);

/* A line's fields by their roles. Zero it, offer it each field, then make it a record. */
typedef struct field_set {
    slice values[ROLES];
    meaning meanings[ROLES];
} field_set;

static inline void fields_add(field_set *set, meaning m, slice value)
{
    if (m.rank > set->meanings[m.role].rank) {
        set->meanings[m.role] = m;
        set->values[m.role] = value;
    }
}

line_kind fields_to_record(const field_set *set, parser *p, record *out);

#endif
