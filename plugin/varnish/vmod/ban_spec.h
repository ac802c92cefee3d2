/* Between bans as text, and Varnish's own form of them (its cache/cache_ban.h). */
#ifndef VMOD_BAN_SPEC_H
#define VMOD_BAN_SPEC_H

#include "plugin/varnish/parse/ban_text.h"
#include "plugin/varnish/vmod/module.h"

/* Stands in for a ban that cannot be read, or that this Varnish cannot express. */
#define BAN_OF_EVERYTHING "obj.status != 0"

/* One line of printable ASCII, which the caller frees. NULL if the form is not as we know it. */
char *ban_spec_to_text(const uint8_t *spec, size_t len);

/*
 * Issues the ban, for the objects whose t_origin is no later than `until`, which may be INFINITY.
 * Returns why Varnish refuses it, or NULL.
 */
const char *ban_issue(slice text, vtim_real until);

/* For testing objects that are not in the cache yet. */
typedef struct ban_matcher ban_matcher;

/* NULL if the ban is invalid here. */
ban_matcher *ban_matcher_new(slice text);
/* Takes NULL. */
void ban_matcher_free(ban_matcher *matcher);
const ban_expression *ban_matcher_tests(const ban_matcher *matcher);
/* Whether the ban, had it found the object of this fetch in the cache, would have removed it. */
bool ban_matches(const ban_matcher *matcher, const struct busyobj *bo, vtim_real banned_at);

#endif
