#include "plugin/nginx/cache/cache_key.h"

#include <ctype.h>
#include <strings.h>

#include "digest/core/assert.h"

#define URL_KEY "$scheme://$host$request_uri"

void nginx_text_clear(nginx_text *text)
{
    text->len = 0;
    text->overflowed = false;
    text->at[0] = '\0';
}

void nginx_text_put(nginx_text *text, slice more)
{
    text->overflowed |= more.len > NGINX_MAX_URL_LEN - text->len;
    if (text->overflowed)
        return;
    memcpy(text->at + text->len, more.at, more.len);
    text->len += more.len;
    text->at[text->len] = '\0';
}

static slice slice_head(slice s, size_t len)
{
    return (slice){s.at, len};
}

/* How many of the first bytes are letters, digits or in `punctuation`. */
static size_t word_len(slice s, const char *punctuation)
{
    size_t len = 0;
    while (len < s.len &&
           (isalnum((unsigned char)s.at[len]) || (s.at[len] && strchr(punctuation, s.at[len]))))
        len++;
    return len;
}

static size_t host_len(slice s)
{
    return word_len(s, ".-_:[]");
}

slice nginx_directive_value(slice text, const char *directive)
{
    slice rest = text;
    text = slice_trim(slice_is(slice_word(&rest), directive) ? rest : text);
    if (text.len > 0 && text.at[text.len - 1] == ';')
        text = slice_trim(slice_head(text, text.len - 1));
    if (text.len > 1 && (text.at[0] == '"' || text.at[0] == '\'') &&
        text.at[text.len - 1] == text.at[0])
        text = (slice){text.at + 1, text.len - 2};
    return text;
}

/* The form. */

static const struct variable {
    const char *text;
    nginx_key_role role;
    nginx_target_style style;
} variables[] = {
    {"$request_method", NGINX_KEY_METHOD},
    {"$scheme", NGINX_KEY_SCHEME},
    {"$http_x_forwarded_proto", NGINX_KEY_SCHEME},
    {"$host", NGINX_KEY_HOST},
    {"$http_host", NGINX_KEY_HOST},
    {"$server_name", NGINX_KEY_HOST},
    {"$request_uri", NGINX_KEY_TARGET, NGINX_TARGET_RAW},
    {"$uri$is_args$args", NGINX_KEY_TARGET, NGINX_TARGET_DECODED},
    {"$uri$is_args$query_string", NGINX_KEY_TARGET, NGINX_TARGET_DECODED},
    {"$uri?$args", NGINX_KEY_TARGET, NGINX_TARGET_ALWAYS_QUERY},
    {"$uri?$query_string", NGINX_KEY_TARGET, NGINX_TARGET_ALWAYS_QUERY},
    {"$uri", NGINX_KEY_TARGET, NGINX_TARGET_NO_QUERY},
};

/* Takes "$name" or "${name}" off `rest`, and gives the name. */
static slice take_name(slice *rest)
{
    const bool braced = slice_starts(*rest, "${");
    *rest = slice_from(*rest, braced ? 2 : 1);
    if (braced)
        return slice_until(rest, '}');
    const slice name = slice_head(*rest, word_len(*rest, "_"));
    *rest = slice_from(*rest, name.len);
    return name;
}

/* Takes `pattern` off `rest`, however its variables are written there. */
static bool take_pattern(slice *rest, const char *pattern)
{
    slice text = *rest;
    for (slice wanted = slice_of(pattern); wanted.len > 0;) {
        if (text.len == 0 || text.at[0] != wanted.at[0])
            return false;
        if (wanted.at[0] == '$') {
            const slice name = take_name(&wanted);
            const slice found = take_name(&text);
            if (found.len != name.len || strncasecmp(found.at, name.at, name.len) != 0)
                return false;
        } else {
            text = slice_from(text, 1);
            wanted = slice_from(wanted, 1);
        }
    }
    *rest = text;
    return true;
}

static bool has_role(const nginx_key_form *form, nginx_key_role role)
{
    return form->roles >> role & 1;
}

static bool take_variable(slice *rest, nginx_key_form *form, nginx_key_role *role, cd_error *err)
{
    for (const struct variable *v = variables; v < variables + COUNT_OF(variables); v++) {
        if (!take_pattern(rest, v->text))
            continue;
        if (has_role(form, v->role) || has_role(form, NGINX_KEY_TARGET))
            return CD_FAIL(err, CD_INVALID,
                           "cannot be read back as a URL; give each part once and the path last, "
                           "as in " URL_KEY);
        *role = v->role;
        form->style = v->style;
        return true;
    }
    const slice name = take_name(rest);
    if (slice_is(name, "proxy_host"))
        return CD_FAIL(err, CD_INVALID,
                       "has $proxy_host, which changes with proxy_pass; write the upstream's name "
                       "in its place, here and in nginx.conf");
    return CD_FAIL(err, CD_INVALID,
                   "has $%.*s, but siblings can share only what a URL names; use a key such "
                   "as " URL_KEY ", and Vary for the rest",
                   SLICE_ARG(name));
}

bool nginx_key_form_parse(slice text, nginx_key_form *form, cd_error *err)
{
    text = nginx_directive_value(text, "proxy_cache_key");
    if (text.len > NGINX_MAX_FORM_LEN)
        return CD_FAIL(err, CD_TOO_LARGE, "is longer than %d bytes", NGINX_MAX_FORM_LEN);
    *form = (nginx_key_form){0};
    memcpy(form->text, text.at, text.len);
    if (strcspn(form->text, "\"\\\r\n") < text.len)
        return CD_FAIL(err, CD_INVALID, "has a quote, a backslash or a line break inside it");

    /* Four variables at most, each with a literal before it, and one after them. */
    for (slice rest = text; rest.len > 0;) {
        nginx_key_part part = {NGINX_KEY_LITERAL, text.len - rest.len};
        if (rest.at[0] != '$')
            rest = slice_from(rest, strcspn(form->text + part.offset, "$"));
        else if (!take_variable(&rest, form, &part.role, err))
            return false;
        part.len = text.len - rest.len - part.offset;
        form->roles |= 1U << part.role;
        CD_ASSERT(form->part_count < NGINX_MAX_KEY_PARTS);
        form->parts[form->part_count++] = part;
    }
    if (!has_role(form, NGINX_KEY_TARGET))
        return CD_FAIL(err, CD_INVALID,
                       "has neither $request_uri nor $uri; in a shell, put it in single quotes");
    return true;
}

/* URLs. */

static bool take_origin(slice *rest, nginx_url *parts)
{
    parts->scheme = slice_until(rest, ':');
    if (!(slice_is(parts->scheme, "http") || slice_is(parts->scheme, "https")) ||
        !slice_starts(*rest, "//"))
        return false;
    *rest = slice_from(*rest, 2);
    parts->host = slice_head(*rest, host_len(*rest));
    *rest = slice_from(*rest, parts->host.len);
    return parts->host.len > 0;
}

bool nginx_url_split(slice url, nginx_url *parts)
{
    const bool has_origin = take_origin(&url, parts);
    parts->target = url;
    return has_origin && slice_starts(url, "/");
}

bool nginx_base_parse(slice text, nginx_base *base, cd_error *err)
{
    nginx_url parts;
    const bool has_origin = take_origin(&text, &parts);
    if (!has_origin || (text.len > 0 && !slice_is(text, "/")) ||
        parts.host.len >= sizeof base->host)
        return CD_FAIL(err, CD_INVALID, "is not of the form https://HOST or http://HOST");
    *base = (nginx_base){.https = slice_is(parts.scheme, "https")};
    for (size_t i = 0; i < parts.host.len; i++)
        base->host[i] = (char)tolower((unsigned char)parts.host.at[i]);
    return true;
}

bool nginx_keys_check(const nginx_keys *keys, cd_error *err)
{
    if (keys->form.part_count == 0)
        return CD_FAIL(err, CD_INVALID,
                       "nginx-cache-key is missing; set it to the site's proxy_cache_key");
    if (has_role(&keys->form, NGINX_KEY_HOST) || *keys->base.host)
        return true;
    return CD_FAIL(err, CD_INVALID,
                   "nginx-cache-key \"%s\" has no host; set nginx-site to the start of the site's "
                   "URLs, as in https://www.example.org",
                   keys->form.text);
}

static nginx_url base_url(const nginx_keys *keys)
{
    return (nginx_url){slice_of(keys->base.https ? "https" : "http"), slice_of(keys->base.host),
                       slice_of("")};
}

static slice literal_of(const nginx_key_form *form, const nginx_key_part *part)
{
    return part->role == NGINX_KEY_METHOD ? slice_of("GET")
                                          : (slice){form->text + part->offset, part->len};
}

static bool fits_header(slice key)
{
    return key.len <= NGINX_MAX_URL_LEN && slice_trim(key).len == key.len &&
           !memchr(key.at, '\0', key.len) && !slice_has(key, "\r") && !slice_has(key, "\n");
}

/* From a key to its URL. */

/* Whether a part may be exactly `text`. With `only_host`, no other host will do. */
static bool part_can_be(const nginx_key_form *form, const nginx_key_part *part, slice text,
                        const char *only_host)
{
    switch (part->role) {
    case NGINX_KEY_SCHEME:
        return slice_is(text, "https") || slice_is(text, "http");
    case NGINX_KEY_HOST:
        return !only_host || slice_is(text, only_host);
    case NGINX_KEY_TARGET:
        return text.at[0] == '/';
    default: {
        const slice literal = literal_of(form, part);
        return text.len == literal.len && memcmp(text.at, literal.at, text.len) == 0;
    }
    }
}

static size_t longest_match(const nginx_key_form *form, const nginx_key_part *part, slice key)
{
    const size_t limit = part->role == NGINX_KEY_SCHEME   ? strlen("https")
                         : part->role == NGINX_KEY_HOST   ? host_len(key)
                         : part->role == NGINX_KEY_TARGET ? key.len
                                                          : literal_of(form, part).len;
    return limit < key.len ? limit : key.len;
}

/* Parts may have nothing between them, so each tries its longest match first. */
// NOLINTNEXTLINE(misc-no-recursion): no deeper than NGINX_MAX_KEY_PARTS
static bool match(const nginx_key_form *form, size_t i, slice key, const char *only_host,
                  nginx_url *url)
{
    if (i == form->part_count)
        return key.len == 0;
    const nginx_key_part *part = &form->parts[i];
    for (size_t len = longest_match(form, part, key); len > 0; len--) {
        const slice text = slice_head(key, len);
        if (!part_can_be(form, part, text, only_host) ||
            !match(form, i + 1, slice_from(key, len), only_host, url))
            continue;
        if (part->role == NGINX_KEY_SCHEME)
            url->scheme = text;
        else if (part->role == NGINX_KEY_HOST)
            url->host = text;
        else if (part->role == NGINX_KEY_TARGET)
            url->target = text;
        return true;
    }
    return false;
}

/* Undoes nginx's decoding of a path. What may stand in a URL is left as it is. */
static void put_encoded(nginx_text *url, slice path)
{
    while (path.len > 0) {
        const size_t plain = word_len(path, "/-._~!$&'()*+,;=:@");
        nginx_text_put(url, slice_head(path, plain));
        if (plain == path.len)
            return;
        char escape[4];
        snprintf(escape, sizeof escape, "%%%02X", (unsigned char)path.at[plain]);
        nginx_text_put(url, slice_of(escape));
        path = slice_from(path, plain + 1);
    }
}

static void put_url_target(nginx_text *url, slice target, nginx_target_style style)
{
    if (style != NGINX_TARGET_RAW) {
        slice query = target;
        const slice path = style == NGINX_TARGET_NO_QUERY ? target : slice_until(&query, '?');
        put_encoded(url, path);
        target = slice_from(target, path.len);
    }
    if (!(style == NGINX_TARGET_ALWAYS_QUERY && slice_is(target, "?")))
        nginx_text_put(url, target);
}

bool nginx_key_to_url(const nginx_keys *keys, slice key, nginx_text *url)
{
    /* "httpshop.example" can be split in two ways, so the site's own host is tried first. */
    nginx_url parts = base_url(keys);
    if (!fits_header(key))
        return false;
    bool matched = false;
    if (*keys->base.host)
        matched = match(&keys->form, 0, key, keys->base.host, &parts);
    if (!matched)
        matched = match(&keys->form, 0, key, NULL, &parts);
    if (!matched)
        return false;
    nginx_text_clear(url);
    nginx_text_put(url, parts.scheme);
    nginx_text_put(url, slice_of("://"));
    nginx_text_put(url, parts.host);
    put_url_target(url, parts.target, keys->form.style);
    for (size_t i = 0; i < url->len; i++)
        if ((unsigned char)url->at[i] <= ' ' || url->at[i] == 0x7f)
            return false;
    return !url->overflowed;
}

/* From a URL to its key. */

static bool put_key_target(nginx_text *key, slice target, nginx_target_style style)
{
    while (style != NGINX_TARGET_RAW && target.len > 0 && target.at[0] != '?') {
        uint64_t code = (unsigned char)target.at[0];
        const bool escape = code == '%';
        if (escape && (target.len < 3 || !slice_to_uint((slice){target.at + 1, 2}, 16, &code)))
            return false;
        nginx_text_put(key, (slice){&(char){(char)code}, 1});
        target = slice_from(target, escape ? 3 : 1);
    }
    nginx_text_put(key,
                   style == NGINX_TARGET_ALWAYS_QUERY && target.len == 0 ? slice_of("?") : target);
    return style != NGINX_TARGET_NO_QUERY || target.len == 0;
}

bool nginx_key_from_url(const nginx_keys *keys, slice url, nginx_text *key)
{
    const nginx_key_form *form = &keys->form;
    nginx_url parts;
    if (!nginx_url_split(url, &parts) ||
        (!has_role(form, NGINX_KEY_SCHEME) && !slice_is(parts.scheme, base_url(keys).scheme.at)) ||
        (!has_role(form, NGINX_KEY_HOST) && !slice_is(parts.host, keys->base.host)))
        return false;
    nginx_text_clear(key);
    for (const nginx_key_part *part = form->parts; part < form->parts + form->part_count; part++) {
        if (part->role != NGINX_KEY_TARGET)
            nginx_text_put(key, part->role == NGINX_KEY_SCHEME ? parts.scheme
                                : part->role == NGINX_KEY_HOST ? parts.host
                                                               : literal_of(form, part));
        else if (!put_key_target(key, parts.target, form->style))
            return false;
    }
    return !key->overflowed && fits_header(nginx_text_slice(key));
}
