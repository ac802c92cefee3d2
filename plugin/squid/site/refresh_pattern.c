#include "plugin/squid/site/refresh_pattern.h"

#include <regex.h>
#include <stdio.h>
#include <stdlib.h>

#include "plugin/squid/site/conf_reader.h"

enum { MAX_MINUTES = 365 * 24 * 60, MAX_URL_BYTES = 8192 }; /* Squid's own limits */

typedef struct refresh_pattern {
    regex_t regex;
    refresh_rule rule;
    bool is_for_http;
    bool matches_all;
} refresh_pattern;

static const refresh_rule built_in = {.lm_factor = 0.2, .max_s = 259200, .max_stale_s = -1};

/* A negative number counts as 0. */
static bool take_number(slice *arguments, const char *what, double *value, cd_error *err)
{
    const slice word = squid_conf_word(arguments);
    char text[32];
    char *end;
    snprintf(text, sizeof text, "%.*s", SLICE_ARG(word));
    *value = strtod(text, &end);
    if (end == text || (*end && strcmp(end, "%") != 0))
        return CD_FAIL(err, CD_INVALID, "refresh_pattern's %s is \"%s\", which is not a number",
                       what, text);
    if (!(*value > 0))
        *value = 0;
    if (*value > MAX_MINUTES)
        *value = MAX_MINUTES;
    return true;
}

static void take_option(slice word, refresh_rule *rule)
{
    rule->override_expire |= slice_is(word, "override-expire");
    rule->override_lastmod |= slice_is(word, "override-lastmod");
    rule->ignore_no_store |= slice_is(word, "ignore-no-store");
    rule->ignore_private |= slice_is(word, "ignore-private");
    const slice name = slice_until(&word, '=');
    uint64_t seconds;
    const bool has_number = slice_to_uint(word, 10, &seconds);
    if (slice_is(name, "max-stale") && has_number && seconds <= INT32_MAX)
        rule->max_stale_s = (int64_t)seconds;
}

bool refresh_line_parse(slice arguments, refresh_line *out, cd_error *err)
{
    *out = (refresh_line){.regex = squid_conf_regex(&arguments)};
    if (slice_is(out->regex, "-i") || slice_is(out->regex, "+i")) {
        out->ignores_case = out->regex.at[0] == '-';
        out->regex = squid_conf_regex(&arguments);
    }
    static const char *const names[] = {"minimum", "percentage", "maximum"};
    double numbers[COUNT_OF(names)];
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (!take_number(&arguments, names[i], &numbers[i], err))
            return false;
    out->rule = (refresh_rule){.min_s = (int64_t)numbers[0] * 60,
                               .lm_factor = numbers[1] / 100,
                               .max_s = (int64_t)numbers[2] * 60,
                               .max_stale_s = -1};
    while (arguments.len > 0)
        take_option(squid_conf_word(&arguments), &out->rule);
    return true;
}

bool refresh_patterns_add(refresh_patterns *list, const refresh_line *line, cd_error *err)
{
    refresh_pattern *grown = reallocarray(list->items, list->count + 1, sizeof *grown);
    if (!grown)
        return CD_FAIL_MEMORY(err);
    list->items = grown;
    char *text = strndup(line->regex.at, line->regex.len);
    if (!text)
        return CD_FAIL_MEMORY(err);
    refresh_pattern *added = &grown[list->count];
    *added = (refresh_pattern){.rule = line->rule,
                               .is_for_http = !slice_starts(line->regex, "^ftp") &&
                                              !slice_starts(line->regex, "^gopher"),
                               .matches_all = slice_is(line->regex, ".")};
    const int flags = REG_EXTENDED | REG_NOSUB | (line->ignores_case ? REG_ICASE : 0);
    if (regcomp(&added->regex, text, flags) == 0) {
        list->count++;
        list->has_overrides |=
            line->rule.override_expire || line->rule.ignore_no_store || line->rule.ignore_private;
    }
    free(text);
    return true;
}

void refresh_patterns_free(refresh_patterns *list)
{
    for (size_t i = 0; i < list->count; i++)
        regfree(&list->items[i].regex);
    free(list->items);
    *list = (refresh_patterns){0};
}

const refresh_rule *refresh_patterns_match(const refresh_patterns *list, slice url)
{
    char text[MAX_URL_BYTES + 1];
    snprintf(text, sizeof text, "%.*s", (int)url.len, url.at);
    for (size_t i = 0; i < list->count; i++) {
        const refresh_pattern *pattern = &list->items[i];
        if (pattern->matches_all)
            return &pattern->rule;
        if (regexec(&pattern->regex, text, 0, NULL, 0) == 0)
            return &pattern->rule;
    }
    return &built_in;
}

const refresh_rule *refresh_patterns_at(const refresh_patterns *list, size_t index)
{
    size_t seen = 0;
    for (size_t i = 0; i < list->count; i++) {
        const refresh_pattern *pattern = &list->items[i];
        if (pattern->is_for_http && seen == index)
            return &pattern->rule;
        if (pattern->matches_all)
            return NULL;
        seen += pattern->is_for_http;
    }
    return seen == index ? &built_in : NULL;
}
