/*
 * Fields that a site has added to a fixed format: those after the combined format's size, and
 * HAProxy's captured headers. Each place gets a role by its label, as in urt=0.012, or its values.
 */
#ifndef REPLAY_UNNAMED_H
#define REPLAY_UNNAMED_H

#include "digest/replay/log/fields/field_set.h"

/* Offers the fields of the text to the line's set. */
void unnamed_read_trailing(parser *p, slice text);
void unnamed_read_captures(parser *p, slice before_request, slice after_request);

/* Takes the survey's corrections. */
void unnamed_conclude(parser *p);

/* Whether a line has to be searched for them. */
static inline bool unnamed_wanted(const parser *p)
{
    return p->unnamed.count > 0 || p->survey;
}

#endif
