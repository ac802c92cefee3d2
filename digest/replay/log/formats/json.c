/* One JSON object a line, from nginx, Caddy, Traefik or anything else that names its fields. */
#include "digest/replay/log/fields/field_set.h"
#include "digest/replay/log/fields/json_scan.h"
#include "digest/replay/log/fields/name_cache.h"

enum { MAX_PATH_LEN = 256 };

typedef struct members {
    name_cache names;
    const char *parent; /* the name, in this line, of the object last looked into */
    uint64_t parent_hash;
} members;

static meaning look_up(parser *p, const json_scan *scan)
{
    char path[MAX_PATH_LEN];
    size_t len = 0;
    for (size_t i = 0; i <= scan->depth; i++) {
        const slice name = scan->names[i];
        if (name.len >= sizeof path - len)
            return (meaning){0};
        memcpy(path + len, name.at, name.len);
        len += json_unescape(name, path + len).len;
        path[len++] = '.';
    }
    return field_names_lookup(&p->names, (slice){path, len - 1});
}

static meaning meaning_of(parser *p, const json_scan *scan)
{
    members *m = p->state;
    /* A name's seed tells where it is nested. Members of one object mostly follow each other. */
    if (scan->depth > 0 && scan->names[scan->depth - 1].at != m->parent) {
        m->parent = scan->names[scan->depth - 1].at;
        m->parent_hash = 0;
        for (size_t i = 0; i < scan->depth; i++)
            m->parent_hash = name_hash(scan->names[i], m->parent_hash);
    }
    const uint64_t hash = name_hash(scan->names[scan->depth], scan->depth > 0 ? m->parent_hash : 0);
    bool is_new;
    meaning *known = name_cache_find(&m->names, hash, &is_new);
    if (is_new)
        *known = look_up(p, scan);
    return *known;
}

/* An array with one element a line is as good. */
static bool is_array_punctuation(slice text)
{
    text = slice_trim(text);
    return text.len == 0 || slice_is(text, ",") || slice_is(text, "]");
}

static line_kind parse(parser *p, slice line, record *out)
{
    if (slice_is(line, "[") || slice_is(line, "]"))
        return LINE_HEADER;
    slice_until(&line, '{'); /* past any prefix */
    json_scan scan = {.rest = line};
    const bool has_escapes = memchr(line.at, '\\', line.len) != NULL;
    ((members *)p->state)->parent = NULL;
    fields_begin(p);
    while (json_scan_next(&scan)) {
        const meaning m = meaning_of(p, &scan);
        if (m.role == ROLE_NONE || (scan.value.len == 0 && m.role != ROLE_URL) ||
            (scan.is_list && !m.is_list))
            continue;
        char *unescaped = p->scratch + (scan.value.at - line.at);
        fields_add(p, m,
                   slice_trim(has_escapes ? json_unescape(scan.value, unescaped) : scan.value));
    }
    if (!scan.complete || !is_array_punctuation(scan.rest))
        return LINE_MALFORMED;
    return fields_to_record(p, out);
}

const format format_json = {.name = "json",
                            .is_log = true,
                            .has_names = true,
                            .is_surveyed = true,
                            .state_bytes = sizeof(members),
                            .parse = parse};
