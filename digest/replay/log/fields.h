/* The values that the formats of HTTP logs have in common. */
#ifndef REPLAY_FIELDS_H
#define REPLAY_FIELDS_H

#include "digest/replay/log/format.h"

#define MAX_SIZE_BYTES (UINT64_C(1) << 48) /* so that sums of sizes do not overflow */

static inline bool field_is_absent(slice text)
{
    return text.len == 0 || (text.len == 1 && text.at[0] == '-');
}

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

/* To read a line by roles: begin, add each field, then make it a record. */
static inline void fields_begin(parser *p)
{
    p->set.roles = 0;
    if (p->survey)
        survey_drop_line(p->survey);
}

static inline bool fields_have(const field_set *set, role r)
{
    return (set->roles & ROLE_BIT(r)) != 0;
}

static inline void fields_add(parser *p, meaning m, slice value)
{
    field_set *set = &p->set;
    if (m.role == ROLE_NONE)
        return;
    if (p->survey)
        survey_offer(p->survey, m, value);
    if (value.len == 1 && value.at[0] == '-')
        m.rank = RANK_WEAKEST;
    if (fields_have(set, m.role) && m.rank <= set->meanings[m.role].rank)
        return;
    set->roles |= ROLE_BIT(m.role);
    set->meanings[m.role] = m;
    set->values[m.role] = value;
}

line_kind fields_to_record(parser *p, record *out);

/* For a fixed format: adds the host, range and caching of the set to a record that has the rest. */
void fields_complete_record(parser *p, slice size, record *out);

/* Gives a 206 the range in `text`, unless it has one. */
void field_range(parser *p, slice text, record *out);

#endif
