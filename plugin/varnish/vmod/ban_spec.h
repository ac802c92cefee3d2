/*
 * Bans in the form that Varnish compiles them to (its cache/cache_ban.h), and as text. The text is
 * what `varnishadm ban` takes. A spec must be aligned as malloc() aligns.
 */
#ifndef VMOD_BAN_SPEC_H
#define VMOD_BAN_SPEC_H

#include "plugin/varnish/vmod/module.h"

/* Whether the ban, had it found the object of this fetch in the cache, would have removed it. */
bool ban_spec_matches(const uint8_t *spec, const struct busyobj *bo);

/* Whether a later ban with the same text removes all that this one does. */
bool ban_spec_is_repeatable(const uint8_t *spec);

/* One line of printable ASCII, which the caller frees. NULL when out of memory. */
char *ban_spec_to_text(const uint8_t *spec);

/* Issues the ban. If Varnish refuses it, logs why and returns false. */
bool ban_issue(const char *text);

#endif
