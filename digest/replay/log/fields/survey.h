/*
 * Checks the values of a file's fields, over its first lines, before their names are believed.
 * "request" may hold the method, "time" a duration, and "host" the client or the machine.
 */
#ifndef REPLAY_SURVEY_H
#define REPLAY_SURVEY_H

#include "digest/replay/log/fields/roles.h"

typedef enum host_finding {
    HOST_IS_SITE,
    HOST_IS_CLIENT,
    HOST_IS_MACHINE,
    HOST_IS_DOUBTFUL, /* taken for the site, though its values have the same objects */
} host_finding;

/* What the user should be told. */
typedef struct survey_findings {
    host_finding host;
    char host_field[FIELD_NAME_BYTES];
    uint64_t sole_host; /* a hash, if a field that may name the machine has only one value */
    role misfit_role;   /* a role left empty, since `misfit_field` has other values */
    char misfit_field[FIELD_NAME_BYTES];
} survey_findings;

typedef struct survey survey;

survey *survey_new(void);
void survey_free(survey *s);

/* Offer it each field of a line, then end the line. One without a URL does not count. */
void survey_offer(survey *s, meaning m, slice value);
void survey_end_line(survey *s, slice url, slice size);
void survey_drop_line(survey *s);

size_t survey_lines(const survey *s);

/* Corrects the meanings in `names`. What the user has chosen stays. */
survey_findings survey_conclude(const survey *s, field_names *names);

#endif
