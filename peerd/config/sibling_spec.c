#include "peerd/config/sibling_spec.h"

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
        return CD_FAIL(err, CD_INVALID, "has no URL; write http://ADDR:PORT");
    slice path = slice_from(url, strlen(tls ? "https://" : "http://"));
    if (!endpoint_parse(slice_until(&path, '/'), tls ? 443 : 80, &spec->proxy, err))
        return false;
    if (url.len > MAX_URL_LEN || !has_only(path, "/.-_~%"))
        return CD_FAIL(err, CD_INVALID, "has a URL that is too long, or has more than a path");
    snprintf(spec->url, sizeof spec->url, "%.*s", (int)url.len, url.at);
    return true;
}

static bool parse_cost(slice value, sibling_spec *spec, cd_error *err)
{
    static const option range = {.min = 1e-6, .max = 1e6};
    char text[128];
    snprintf(text, sizeof text, "%.*s", SLICE_ARG(value));
    if (option_number.parse(&range, text, &spec->cost, NULL))
        return true;
    return CD_FAIL(err, CD_INVALID, "has cost \"%s\"; give a number above 0", text);
}

/* The URL is the proxy's own, so that is also where objects come from unless proxy= says otherwise.
 */
static bool parse_foreign(slice name, sibling_spec *spec, cd_error *err)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (plugin_at(i)->foreign && slice_is(name, plugin_at(i)->foreign->name))
            spec->foreign = plugin_at(i)->foreign;
    if (spec->foreign)
        return true;
    return CD_FAIL(err, CD_INVALID, "has digest \"%.*s\", which is no format that peerd reads",
                   SLICE_ARG(name));
}

static bool parse_attribute(slice value, sibling_spec *spec, cd_error *err)
{
    const slice key = slice_trim(slice_until(&value, '='));
    value = slice_trim(value);
    uint64_t port;
    if (slice_is(key, "proxy") && slice_to_uint(value, 10, &port))
        return port_parse(value, &spec->proxy.port, err);
    if (slice_is(key, "proxy"))
        return endpoint_parse(value, DEFAULT_PROXY_PORT, &spec->proxy, err);
    if (slice_is(key, "icp"))
        return port_parse(value, &spec->icp_port, err);
    if (slice_is(key, "cost"))
        return parse_cost(value, spec, err);
    if (slice_is(key, "digest"))
        return parse_foreign(value, spec, err);
    if (slice_is(key, "tls") && slice_is(value, "no")) {
        spec->has_plain_proxy = true;
        return true;
    }
    return CD_FAIL(err, CD_INVALID,
                   "has \"%.*s\", which is not proxy=, icp=, cost=, digest= or tls=no",
                   SLICE_ARG(key));
}

/* Takes "URL,key=value,...". */
static bool parse_spec(slice text, sibling_spec *spec, cd_error *err)
{
    *spec = (sibling_spec){.icp_port = DEFAULT_ICP_PORT, .cost = 1};
    if (!parse_url(slice_trim(slice_until(&text, ',')), spec, err))
        return false;
    const uint16_t url_port = spec->proxy.port;
    spec->proxy.port = 0;
    while (text.len > 0)
        if (!parse_attribute(slice_until(&text, ','), spec, err))
            return false;
    if (spec->proxy.port == 0)
        spec->proxy.port = spec->foreign ? url_port : DEFAULT_PROXY_PORT;
    return true;
}

bool sibling_list_add(sibling_list *list, const sibling_spec *spec, cd_error *err)
{
    for (size_t i = 0; spec->name[0] && i < list->count; i++)
        if (strcasecmp(list->items[i].name, spec->name) == 0)
            return CD_FAIL(err, CD_INVALID, "repeats the name %s", spec->name);
    if (list->count == MAX_SIBLINGS)
        return CD_FAIL(err, CD_TOO_LARGE, "is past the limit of %d siblings", MAX_SIBLINGS);
    sibling_spec *items = realloc(list->items, (list->count + 1) * sizeof *items);
    if (!items)
        return CD_FAIL_MEMORY(err);
    list->items = items;
    items[list->count++] = *spec;
    return true;
}

static bool parse_sibling(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    sibling_spec spec;
    slice rest = slice_of(text);
    const slice name = slice_trim(slice_until(&rest, '='));
    if (rest.len == 0 || slice_has(name, "://"))
        return CD_FAIL(err, CD_INVALID, "is not of the form NAME=http://ADDR:PORT");
    if (!parse_spec(rest, &spec, err))
        return false;
    if (!name_parse(name, spec.name, err))
        return false;
    return sibling_list_add(field, &spec, err);
}

static bool parse_sibling_name(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    sibling_spec spec;
    if (!parse_spec(slice_of(text), &spec, err))
        return false;
    if (strcmp(spec.proxy.host, sibling_url_endpoint(&spec).host) != 0)
        return CD_FAIL(err, CD_INVALID, "has a host in proxy=; give only the port");
    return sibling_list_add(field, &spec, err);
}

endpoint sibling_url_endpoint(const sibling_spec *spec)
{
    slice rest = slice_of(strstr(spec->url, "://") + 3);
    const uint16_t default_port = slice_starts(slice_of(spec->url), "https") ? 443 : 80;
    endpoint where = {""};
    endpoint_parse(slice_until(&rest, '/'), default_port, &where, NULL);
    return where;
}

static void release_siblings(void *field)
{
    sibling_list *list = field;
    free(list->items);
    *list = (sibling_list){0};
}

const option_type option_siblings = {parse_sibling, release_siblings};
const option_type option_sibling_names = {parse_sibling_name, release_siblings};
