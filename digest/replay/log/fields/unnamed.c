#include "digest/replay/log/fields/unnamed.h"

#include <stdio.h>

#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/grade.h"

enum { RANK_GUESSED = 100, MAX_LABEL_LEN = 32, MAX_GUESSED_STATUS_LEN = 48, USER_AGENT_PLACE = 1 };

/* HAProxy's captures of the request come first, then those of the response, then the TLS name. */
enum { CAPTURES = (MAX_UNNAMED - 1) / 2, SNI_PLACE = MAX_UNNAMED - 1 };

#define ADDED_ROLES (ROLE_BIT(ROLE_HOST) | ~(ROLE_BIT(FIRST_OPTIONAL_ROLE) - 1))

static role role_by_value(slice value)
{
    caching told = {0};
    if (value_is_domain(value))
        return ROLE_HOST;
    if (slice_has(value, "/"))
        return ROLE_NONE;
    if (caching_read_control(value, &told))
        return ROLE_CACHE_CONTROL;
    if (value.len <= MAX_GUESSED_STATUS_LEN && caching_read_status(value, &told) &&
        told.cache_status != CACHE_STATUS_UNKNOWN)
        return ROLE_CACHE;
    return ROLE_NONE;
}

static void learn(parser *p, size_t place, meaning m)
{
    p->unnamed.meanings[place] = m;
    if (m.role != ROLE_NONE && place >= p->unnamed.count)
        p->unnamed.count = place + 1;
}

static bool is_learning(const parser *p, size_t place)
{
    return p->survey && p->unnamed.meanings[place].role == ROLE_NONE;
}

static void guess(parser *p, size_t place, role r, const char *kind, size_t number)
{
    char name[FIELD_NAME_BYTES];
    if (r == ROLE_NONE)
        return;
    snprintf(name, sizeof name, number ? "%s %zu" : "%s", kind, number);
    /* An added field may as well name the machine. HAProxy captures only headers. */
    const bool is_bare = r == ROLE_HOST && slice_starts(slice_of(kind), "added");
    const meaning m = {RANK_GUESSED, (uint8_t)r, .quirk = is_bare ? QUIRK_BARE_HOST : QUIRK_NONE,
                       .guessed = true};
    learn(p, place, field_names_add(&p->names, slice_of(name), m));
}

/* The "urt" of urt="0.012". Cache-Control's max-age=60 and Range's bytes=0-9 are values. */
static slice take_label(slice *rest)
{
    size_t len = 0;
    while (len < rest->len && len < MAX_LABEL_LEN &&
           (is_letter(rest->at[len]) || rest->at[len] == '_'))
        len++;
    const slice label = {rest->at, len};
    if (len == 0 || len == rest->len || rest->at[len] != '=' || slice_is(label, "bytes"))
        return (slice){rest->at, 0};
    *rest = slice_from(*rest, len + 1);
    return label;
}

/* nginx joins the values of several upstreams with ", " and " : ". */
static slice take_trailing(slice *rest)
{
    if (slice_starts(*rest, "\"")) {
        *rest = slice_from(*rest, 1);
        return field_take_quoted(rest);
    }
    if (slice_starts(*rest, " "))
        return (slice){rest->at, 0};
    slice value = take_word(rest);
    while (value.len > 0 && rest->len > 0 &&
           (value.at[value.len - 1] == ',' || value.at[value.len - 1] == ':' ||
            slice_starts(*rest, " : "))) {
        take_word(rest);
        value.len = (size_t)(rest->at - value.at);
    }
    return value;
}

/* ingress-nginx writes: [upstream] address:port length seconds. `before` has the last three. */
static bool is_ingress_time(const slice before[3], slice value)
{
    return slice_starts(before[0], "[") && slice_has(before[1], ":") && slice_has(value, ".") &&
           caching_read_duration(value, UNIT_PLAIN, &(double){0});
}

static void learn_trailing(parser *p, size_t place, slice label, slice value, const slice before[3])
{
    if (label.len > 0) {
        if (ROLE_BIT(field_names_role(&p->names, label)) & ADDED_ROLES)
            learn(p, place, field_names_lookup(&p->names, label));
        return;
    }
    const role r = is_ingress_time(before, value) ? ROLE_ORIGIN_TIME : role_by_value(value);
    const bool follows_referer = slice_is(before[2], "-") || slice_starts(before[2], "http");
    if (place != USER_AGENT_PLACE || !follows_referer)
        guess(p, place, r, "added field", place + 1);
}

void unnamed_read_trailing(parser *p, slice text)
{
    const size_t count = p->survey ? MAX_UNNAMED : p->unnamed.count;
    slice before[3] = {{"", 0}, {"", 0}, {"", 0}};
    for (size_t place = 0; place < count && text.len > 0; place++) {
        text = slice_trim(text);
        const slice label = take_label(&text);
        const slice value = take_trailing(&text);
        if (is_learning(p, place))
            learn_trailing(p, place, label, value, before);
        fields_add(p, p->unnamed.meanings[place], value);
        before[0] = before[1];
        before[1] = before[2];
        before[2] = value;
    }
}

/* A lone group may be the request's, whose Cache-Control says nothing about the response. */
static void read_capture_group(parser *p, slice group, size_t first_place)
{
    for (size_t i = 0; i < CAPTURES && group.len > 0; i++) {
        const slice value = slice_until(&group, '|');
        const size_t place = first_place + i;
        if (is_learning(p, place)) {
            const role r = role_by_value(value);
            if (r != (first_place == 0 ? ROLE_CACHE_CONTROL : ROLE_HOST))
                guess(p, place, r, first_place == 0 ? "capture" : "response capture", i + 1);
        }
        fields_add(p, p->unnamed.meanings[place], value);
    }
}

void unnamed_read_captures(parser *p, slice before_request, slice after_request)
{
    for (size_t place = 0; place <= CAPTURES && before_request.len > 0; place += CAPTURES) {
        slice_until(&before_request, '{');
        read_capture_group(p, slice_until(&before_request, '}'), place);
    }
    take_word(&after_request);
    slice tls = take_word(&after_request);
    const slice sni = slice_until(&tls, '/');
    if (is_learning(p, SNI_PLACE) && tls.len > 0 && value_is_domain(sni))
        guess(p, SNI_PLACE, ROLE_HOST, "SNI", 0);
    fields_add(p, p->unnamed.meanings[SNI_PLACE], sni);
}

void unnamed_conclude(parser *p)
{
    p->unnamed.count = 0;
    for (size_t place = 0; place < MAX_UNNAMED; place++) {
        const meaning m = p->names.fields[p->unnamed.meanings[place].field].meaning;
        learn(p, place, ROLE_BIT(m.role) & ADDED_ROLES ? m : (meaning){0});
    }
}
