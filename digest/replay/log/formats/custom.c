/* Lines as a format string describes them: the user's own, or one that a program ships with. */
#include "digest/replay/log/fields/field_set.h"
#include "digest/replay/log/fields/pattern.h"

static bool start(parser *p, cd_error *err)
{
    return pattern_compile(p->log_format, &p->names, p->state, err);
}

/* Whether the character at `i` is part of a value, though it looks like the end of one. */
static bool is_inside(slice text, size_t i)
{
    size_t backslashes = 0;
    while (text.at[i] == '"' && backslashes < i && text.at[i - 1 - backslashes] == '\\')
        backslashes++;
    /* nginx joins the values of several upstreams with ", " and " : ". */
    const bool in_list = text.at[i] == ' ' && i > 0 &&
                         (text.at[i - 1] == ',' || slice_starts(slice_from(text, i), " : ") ||
                          (i > 1 && slice_starts(slice_from(text, i - 2), " : ")));
    return in_list || backslashes % 2 == 1;
}

/* Takes a value and the text that ends it. A line may go on after the last field. */
static bool take_value(slice *rest, slice after, size_t spaces, slice *value)
{
    const bool is_last = after.len == 0;
    if (is_last)
        after = slice_of(" ");
    for (size_t i = 0; i < rest->len; i++) {
        const char *found = memchr(rest->at + i, after.at[0], rest->len - i);
        if (!found)
            break;
        i = (size_t)(found - rest->at);
        if (*found == ' ' && spaces > 0) {
            spaces--;
        } else if (rest->len - i >= after.len && memcmp(found, after.at, after.len) == 0 &&
                   !is_inside(*rest, i)) {
            *value = (slice){rest->at, i};
            *rest = slice_from(*rest, i + after.len);
            return true;
        }
    }
    /* Lines come trimmed, so blanks before empty last fields are gone. */
    after = slice_trim(after);
    if (rest->len < after.len || memcmp(rest->at + rest->len - after.len, after.at, after.len) != 0)
        return false;
    *value = (slice){rest->at, rest->len - after.len};
    *rest = slice_from(*rest, rest->len);
    return true;
}

/* Takes the first of fields that touch, as in $host$request_uri or %U%q. */
static slice take_touching(slice *text, const pattern_field *field)
{
    size_t len = field->opener == '?' ? slice_starts(*text, "?") : text->len;
    const char *next = field[1].opener ? memchr(text->at, field[1].opener, text->len) : NULL;
    if (next)
        len = (size_t)(next - text->at);
    const slice value = {text->at, len};
    *text = slice_from(*text, len);
    return value;
}

/* Offers the line's fields to the set. False if one that is needed is not there. */
static bool match(parser *p, const pattern *shape, slice line)
{
    if (line.len < shape->lead.len || memcmp(line.at, shape->lead.at, shape->lead.len) != 0)
        return false;
    line = slice_from(line, shape->lead.len);
    fields_begin(p);
    for (size_t i = 0; i < shape->wanted; i++) {
        size_t last = i;
        while (shape->fields[last].after.len == 0 && last + 1 < shape->count)
            last++;
        slice text;
        if (!take_value(&line, shape->fields[last].after, shape->fields[last].spaces, &text))
            return i >= shape->needed;
        for (; i < last; i++)
            fields_add(p, shape->fields[i].meaning, take_touching(&text, &shape->fields[i]));
        fields_add(p, shape->fields[i].meaning, text);
    }
    return true;
}

static line_kind parse(parser *p, slice line, record *out)
{
    return match(p, p->state, line) ? fields_to_record(p, out) : LINE_MALFORMED;
}

const format format_custom = {.name = "custom",
                              .is_log = true,
                              .has_names = true,
                              .keeps_tabs = true,
                              .state_bytes = sizeof(pattern),
                              .start = start,
                              .parse = parse};

enum { MAX_LAYOUTS = 4 };

typedef struct layout_set {
    pattern patterns[MAX_LAYOUTS];
    size_t count;
    size_t last_used;
} layout_set;

/* The user's --field is about other files: a layout's names are fixed. */
static bool start_layouts(parser *p, cd_error *err)
{
    layout_set *set = p->state;
    memset(p->names.chosen, 0, sizeof p->names.chosen);
    for (; set->count < MAX_LAYOUTS && p->format->layouts[set->count]; set->count++)
        if (!pattern_compile(p->format->layouts[set->count], &p->names, &set->patterns[set->count],
                             err))
            return false;
    return true;
}

static bool is_number_or_dash(const field_set *set, role r)
{
    return !fields_have(set, r) || slice_is(set->values[r], "-") ||
           slice_to_uint(set->values[r], 10, &(uint64_t){0});
}

/* A line of another layout may have the same punctuation, with its fields in other places. */
static bool is_aligned(const field_set *set)
{
    const slice host = fields_have(set, ROLE_HOST) ? set->values[ROLE_HOST] : slice_of("");
    const slice client = set->values[ROLE_CLIENT];
    return is_number_or_dash(set, ROLE_SIZE) && is_number_or_dash(set, ROLE_ORIGIN_TIME) &&
           !memchr(host.at, '/', host.len) && !memchr(host.at, ' ', host.len) &&
           (field_is_absent(client) || field_is_address(field_client_address(client)));
}

static line_kind parse_layouts(parser *p, slice line, record *out)
{
    layout_set *set = p->state;
    for (size_t i = 0; i < set->count; i++) {
        const size_t layout = (set->last_used + i) % set->count;
        if (match(p, &set->patterns[layout], line) && is_aligned(&p->set) &&
            fields_to_record(p, out) == LINE_RECORD) {
            set->last_used = layout;
            return LINE_RECORD;
        }
        *out = (record){0};
    }
    return LINE_MALFORMED;
}

#define LOG_WITH_LAYOUTS(...)                                            \
    .is_log = true, .layouts = (const char *const[]){__VA_ARGS__, NULL}, \
    .state_bytes = sizeof(layout_set), .start = start_layouts, .parse = parse_layouts

/* Each layout has a client. A field without a role is $_. */

#define ENVOY_START "[$start_time] \"$request\" $response_code $_ "
#define ENVOY_END                                                                                 \
    "$_ $bytes_sent $_ $upstream_service_time \"$x_forwarded_for\" \"$_\" \"$_\" \"$authority\" " \
    "\"$_\""
#define ISTIO_END ENVOY_END " $_ $_ $_ $downstream_remote_address"

/* Envoy's default, and Istio's since 1.9, from 1.2 and before that. */
const format format_envoy = {
    .name = "envoy",
    LOG_WITH_LAYOUTS(ENVOY_START ENVOY_END, ENVOY_START "$_ $_ \"$_\" " ISTIO_END,
                     ENVOY_START "\"$_\" \"$_\" " ISTIO_END, ENVOY_START "\"$_\" " ISTIO_END),
};

const format format_lancache = {
    .name = "lancache",
    LOG_WITH_LAYOUTS(
        "[$cacheidentifier] $remote_addr / $_ - $_ [$time_local] \"$request\" $status "
        "$body_bytes_sent \"$_\" \"$_\" \"$upstream_cache_status\" \"$_\" \"$http_range\""),
};

/* S3's server access log. The bucket stands for the host. */
const format format_s3 = {
    .name = "s3",
    LOG_WITH_LAYOUTS("$_ $bucket [$time] $remote_ip $_ $_ $_ $_ \"$request\" $http_status "
                     "$_ $bytes_sent $_ $_ $_ \""),
};

/* Nginx Proxy Manager's "proxy" and "standard", and NPMplus's. */
const format format_npm = {
    .name = "npm",
    LOG_WITH_LAYOUTS(
        "[$time_local] $upstream_cache_status $_ $status - $request_method $_ $host "
        "\"$request_uri\" [Client $remote_addr] [Length $body_bytes_sent]",
        "[$time_local] $status - $request_method $_ $host \"$request_uri\" [Client $remote_addr] "
        "[Length $body_bytes_sent]",
        "[$time_local] $host $remote_addr $_ \"$request\" $status $body_bytes_sent $_ "),
};

/* CloudFront's standard log, where Athena or Firehose has dropped its "#Fields:" line. */
const format format_cloudfront = {
    .name = "cloudfront-rows",
    LOG_WITH_LAYOUTS("$date\t$time\t$_\t$sc_bytes\t$c_ip\t$cs_method\t$cs_host\t$cs_uri_stem\t"
                     "$sc_status\t$_\t$_\t$cs_uri_query\t$_\t$x_edge_result_type\t"),
};

const format format_bunny = {
    .name = "bunny",
    LOG_WITH_LAYOUTS("$cache_status|$status|$timestamp|$bytes_sent|$_|$remote_ip|$_|$url|"),
};
