/* What a response's headers say about sharing it, and about how long it stays fresh (RFC 9111). */
#ifndef PLUGIN_NGINX_TERMS_H
#define PLUGIN_NGINX_TERMS_H

#include "digest/util/slice.h"

enum { NGINX_UNSTATED = -1 };

/* Each number is NGINX_UNSTATED or at least 0. One that cannot be read counts as stale. */
typedef struct nginx_terms {
    bool is_private; /* or in any other way not for a sibling */
    int64_t max_age_s;
    int64_t shared_max_age_s;
    int64_t age_s;
    int64_t left_s; /* from X-Accel-Expires */
    int64_t date;   /* Unix time, as is the next */
    int64_t expires;
} nginx_terms;

nginx_terms nginx_terms_none(void);
/* Takes in one header line, of any name. */
void nginx_terms_note(nginx_terms *terms, slice name, slice value);

/* By Cache-Control alone, or NGINX_UNSTATED. */
int64_t nginx_terms_max_age_s(const nginx_terms *terms);
/* How much longer a response that has just come stays fresh. 0 if it does not say. */
int64_t nginx_terms_left_s(const nginx_terms *terms);

#endif
