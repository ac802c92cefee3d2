#include "plugin/nginx/module/audience.h"

#include "plugin/nginx/module/protocols.h"
#include "plugin/nginx/module/transfer/tls.h"

/* A module's private settings for the location, of which this reads only the first fields. */
static const void *settings_in(const ngx_conf_t *cf, const char *name)
{
    const ngx_module_t *module = module_named(cf->cycle, name);
    const ngx_http_conf_ctx_t *context = cf->ctx;
    return module ? context->loc_conf[module->ctx_index] : NULL;
}

/* Each kind of rule ends with its `deny`. */
static bool has_deny(const ngx_array_t *rules)
{
    for (ngx_uint_t i = 1; rules && i <= rules->nelts; i++) {
        const ngx_uint_t *end = (const void *)((const char *)rules->elts + i * rules->size);
        if (end[-1])
            return true;
    }
    return false;
}

bool audience_is_guarded(const ngx_conf_t *cf)
{
    const ngx_http_core_loc_conf_t *core = settings_in(cf, "ngx_http_core_module");
    ngx_array_t *const *rules = settings_in(cf, "ngx_http_access_module");
    ngx_http_complex_value_t *const *realm = settings_in(cf, "ngx_http_auth_basic_module");
    const ngx_str_t *authorizer = settings_in(cf, "ngx_http_auth_request_module");
    return core->internal ||
           (rules && (has_deny(rules[0]) || (NGX_HAVE_INET6 && has_deny(rules[1])))) ||
           (realm && *realm && !slice_is(slice_of_str((*realm)->value), "off")) ||
           (authorizer && authorizer->len > 0);
}

entry_audience audience_of(const ngx_http_request_t *r)
{
    if (r->headers_in.authorization || tls_verifies_client(r->connection))
        return AUDIENCE_UNKNOWN;
    return request_header(r, slice_of("Cookie")) ? AUDIENCE_IF_PUBLIC : AUDIENCE_ANYONE;
}
