/* squid.conf's refresh_pattern lines, which decide how long an object stays fresh. */
#ifndef PLUGIN_SQUID_SITE_REFRESH_PATTERN_H
#define PLUGIN_SQUID_SITE_REFRESH_PATTERN_H

#include "cabdigest/error.h"
#include "digest/core/slice.h"

/* What a line says of the URLs that it matches. Options that concern only requests are left out. */
typedef struct refresh_rule {
    int64_t min_s;
    double lm_factor;
    int64_t max_s;
    int64_t max_stale_s; /* negative if the max_stale directive applies */
    bool override_expire;
    bool override_lastmod;
    bool ignore_no_store;
    bool ignore_private;
} refresh_rule;

typedef struct refresh_line {
    slice regex;
    bool ignores_case;
    refresh_rule rule;
} refresh_line;

bool refresh_line_parse(slice arguments, refresh_line *out, cd_error *err);

/* In the order of the lines. All zeros is an empty list. */
typedef struct refresh_patterns {
    struct refresh_pattern *items;
    size_t count;
    bool has_overrides; /* some rule applies even to a response that states its own lifetime */
} refresh_patterns;

/* Like Squid, it passes over a line whose expression does not compile. */
bool refresh_patterns_add(refresh_patterns *list, const refresh_line *line, cd_error *err);
void refresh_patterns_free(refresh_patterns *list);

/* The rule of the first line that matches, or Squid's built-in one. */
const refresh_rule *refresh_patterns_match(const refresh_patterns *list, slice url);
/* Steps through every rule that an HTTP URL might have, from index 0. NULL after the last. */
const refresh_rule *refresh_patterns_at(const refresh_patterns *list, size_t index);

#endif
