/* Reading a line by the roles of its fields. */
#ifndef REPLAY_FIELDS_H
#define REPLAY_FIELDS_H

#include "digest/replay/log/fields/parser.h"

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
