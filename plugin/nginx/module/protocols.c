#include "plugin/nginx/module/protocols.h"

/*
 * Parts of those settings, each from a field that a directive sets. A module's table of directives
 * gives the offsets of such fields, by which a part is found and checked.
 */
typedef struct proxy_part {
    ngx_array_t *pass_lengths; /* set if the upstream's name has variables */
    ngx_array_t *pass_values;
    ngx_array_t *redirects;
    ngx_array_t *cookie_rules[3];
    ngx_http_complex_value_t *method;
    ngx_str_t location;
    ngx_str_t url;
    ngx_http_complex_value_t cache_key;
    ngx_str_t variables[5];
    ngx_flag_t redirect;
    ngx_uint_t http_version;
} proxy_part;

typedef struct fastcgi_part {
    ngx_array_t *params;
    ngx_array_t *catch_stderr;
    ngx_array_t *pass_lengths;
    ngx_array_t *pass_values;
    ngx_flag_t keep_conn;
    ngx_http_complex_value_t cache_key;
} fastcgi_part;

/* SCGI's ends with the key. */
typedef struct uwsgi_part {
    ngx_array_t *params;
    ngx_array_t *pass_lengths;
    ngx_array_t *pass_values;
    ngx_http_complex_value_t cache_key;
    ngx_str_t string;
} uwsgi_part;

typedef struct landmark {
    const char *directive; /* without its module's prefix */
    size_t offset;         /* in the part */
} landmark;

#define PART(type, first_name, first, last_name, last)                      \
    {first_name, offsetof(type, first)}, {last_name, offsetof(type, last)}, \
        offsetof(type, pass_lengths), offsetof(type, cache_key)

static const struct layout {
    const char *module;
    const char *prefix;
    landmark first;
    landmark last;
    size_t pass_lengths;
    size_t cache_key;
} layouts[NGINX_PROTOCOLS] = {
    [NGINX_HTTP] = {"ngx_http_proxy_module", "proxy",
                    PART(proxy_part, "method", method, "http_version", http_version)},
    [NGINX_FASTCGI] = {"ngx_http_fastcgi_module", "fastcgi",
                       PART(fastcgi_part, "param", params, "keep_conn", keep_conn)},
    [NGINX_UWSGI] = {"ngx_http_uwsgi_module", "uwsgi",
                     PART(uwsgi_part, "param", params, "string", string)},
    [NGINX_SCGI] = {"ngx_http_scgi_module", "scgi",
                    PART(uwsgi_part, "param", params, "param", params)},
};

const ngx_module_t *module_named(const ngx_cycle_t *cycle, const char *name)
{
    for (ngx_uint_t i = 0; i < cycle->modules_n; i++)
        if (cycle->modules[i]->name && strcmp(cycle->modules[i]->name, name) == 0)
            return cycle->modules[i];
    return NULL;
}

/* SIZE_MAX if the module has no such directive. */
static size_t offset_of(const ngx_module_t *module, const struct layout *layout, const char *name)
{
    for (const ngx_command_t *command = module->commands; command->name.len; command++) {
        slice rest = slice_of_str(command->name);
        if (slice_is(slice_until(&rest, '_'), layout->prefix) && slice_is(rest, name))
            return command->offset;
    }
    return SIZE_MAX;
}

/* This also shows that nginx was built with the options that shape its upstreams' settings here. */
static bool is_as_expected(const ngx_module_t *module, const struct layout *layout)
{
    const size_t first = offset_of(module, layout, layout->first.directive);
    const size_t last = offset_of(module, layout, layout->last.directive);
    return first != SIZE_MAX && first >= sizeof(ngx_http_upstream_conf_t) + layout->first.offset &&
           last - first == layout->last.offset - layout->first.offset &&
           offset_of(module, layout, "cache_path") == 0 &&
           offset_of(module, layout, "cache_min_uses") ==
               offsetof(ngx_http_upstream_conf_t, cache_min_uses) &&
           offset_of(module, layout, "no_cache") == offsetof(ngx_http_upstream_conf_t, no_cache) &&
           offset_of(module, layout, "intercept_errors") ==
               offsetof(ngx_http_upstream_conf_t, intercept_errors);
}

ngx_int_t protocol_read_location(ngx_conf_t *cf, upstream_protocol protocol,
                                 protocol_location *location)
{
    const struct layout *layout = &layouts[protocol];
    const ngx_module_t *module = module_named(cf->cycle, layout->module);
    if (!module)
        return NGX_DECLINED;
    if (!is_as_expected(module, layout)) {
        ngx_log_error(NGX_LOG_EMERG, cf->log, 0,
                      "peerd does not know the settings of this nginx's %s; use a newer cabdigest, "
                      "or turn peerd off",
                      layout->module);
        return NGX_ERROR;
    }
    const ngx_http_conf_ctx_t *context = cf->ctx;
    char *settings = context->loc_conf[module->ctx_index];
    char *part =
        settings + offset_of(module, layout, layout->first.directive) - layout->first.offset;
    const ngx_http_upstream_conf_t *upstream = (const void *)settings;
    ngx_array_t *const *pass_lengths = (const void *)(part + layout->pass_lengths);
    *location = (protocol_location){.upstream = upstream,
                                    .key = (void *)(part + layout->cache_key),
                                    .caches = context->main_conf[module->ctx_index],
                                    .has_pass = upstream->upstream || *pass_lengths};
    if (protocol == NGINX_HTTP)
        location->pass = ((const proxy_part *)(const void *)part)->variables[0];
    return NGX_OK;
}
