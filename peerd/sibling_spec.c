#include "peerd/sibling_spec.h"

#include <ctype.h>
#include <stdlib.h>
#include <strings.h>

static bool has_only(slice text, const char *punctuation)
{
    for (size_t i = 0; i < text.len; i++)
        if (!isalnum((unsigned char)text.at[i]) && !(text.at[i] && strchr(punctuation, text.at[i])))
            return false;
    return true;
}

bool name_parse(slice text, char name[MAX_NAME_LEN + 1], cd_error *err)
{
    if (text.len == 0 || text.len > MAX_NAME_LEN || !isalnum((unsigned char)text.at[0]) ||
        !has_only(text, ".-_"))
        return CD_FAIL(err, CD_INVALID,
                       "needs a name of up to %d letters, digits and \".-_\" that starts with a "
                       "letter or digit",
                       MAX_NAME_LEN);
    snprintf(name, MAX_NAME_LEN + 1, "%.*s", (int)text.len, text.at);
    return true;
}

static bool parse_url(slice url, sibling_spec *spec, cd_error *err)
{
    while (url.len > 0 && url.at[url.len - 1] == '/')
        url.len--;
    const bool tls = slice_starts(url, "https://");
    if (!tls && !slice_starts(url, "http://"))
        return CD_FAIL(err, CD_INVALID, "has no URL; write NAME=http://ADDR:PORT");
    slice path = slice_from(url, strlen(tls ? "https://" : "http://"));
    if (!endpoint_parse(slice_until(&path, '/'), DEFAULT_PROXY_PORT, &spec->proxy, err))
        return false;
    if (url.len > MAX_URL_LEN || !has_only(path, "/.-_~%"))
        return CD_FAIL(err, CD_INVALID, "has a URL that is too long, or has more than a path");
    spec->proxy.port = DEFAULT_PROXY_PORT;
    snprintf(spec->url, sizeof spec->url, "%.*s", (int)url.len, url.at);
    return true;
}

static bool parse_attribute(slice value, sibling_spec *spec, cd_error *err)
{
    const slice key = slice_trim(slice_until(&value, '='));
    value = slice_trim(value);
    if (slice_is(key, "proxy"))
        return endpoint_parse(value, DEFAULT_PROXY_PORT, &spec->proxy, err);
    if (slice_is(key, "icp"))
        return port_parse(value, &spec->icp_port, err);
    return CD_FAIL(err, CD_INVALID,
                   "has \"%.*s\", which is neither proxy= nor icp=", SLICE_ARG(key));
}

static bool parse_spec(slice text, sibling_spec *spec, cd_error *err)
{
    *spec = (sibling_spec){.icp_port = DEFAULT_ICP_PORT};
    slice url = slice_until(&text, ',');
    if (!slice_has(url, "="))
        return CD_FAIL(err, CD_INVALID, "is not of the form NAME=http://ADDR:PORT");
    if (!name_parse(slice_trim(slice_until(&url, '=')), spec->name, err) ||
        !parse_url(slice_trim(url), spec, err))
        return false;
    while (text.len > 0)
        if (!parse_attribute(slice_until(&text, ','), spec, err))
            return false;
    return true;
}

static bool parse_sibling(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    sibling_list *list = field;
    sibling_spec spec;
    if (!parse_spec(slice_of(text), &spec, err))
        return false;
    for (size_t i = 0; i < list->count; i++)
        if (strcasecmp(list->items[i].name, spec.name) == 0)
            return CD_FAIL(err, CD_INVALID, "repeats the name %s", spec.name);
    if (list->count == MAX_SIBLINGS)
        return CD_FAIL(err, CD_TOO_LARGE, "is past the limit of %d siblings", MAX_SIBLINGS);
    sibling_spec *items = realloc(list->items, (list->count + 1) * sizeof *items);
    if (!items)
        return CD_FAIL_MEMORY(err);
    list->items = items;
    items[list->count++] = spec;
    return true;
}

static void release_siblings(void *field)
{
    sibling_list *list = field;
    free(list->items);
    *list = (sibling_list){0};
}

const option_type option_siblings = {parse_sibling, release_siblings};
