#include "plugin/nginx/module/variables.h"

#include "digest/util/options.h"
#include "plugin/nginx/module/miss.h"

static slice text_or_empty(const char *text)
{
    return slice_of(text ? text : "");
}

static slice get_result(ngx_http_request_t *r, const miss_outcome *outcome)
{
    const ngx_uint_t status = r->upstream ? r->upstream->cache_status : 0;
    if (outcome->was_fresh)
        return slice_of("SIBLING");
    return status ? slice_of_str(ngx_http_cache_status[status - 1]) : slice_of("");
}

static slice get_sibling_name(ngx_http_request_t *r, const miss_outcome *outcome)
{
    (void)r;
    return text_or_empty(outcome->sibling);
}

static slice get_reason(ngx_http_request_t *r, const miss_outcome *outcome)
{
    (void)r;
    return text_or_empty(outcome->reason);
}

/* RFC 9211. A sibling's name has no character that a string would have to escape. */
static slice get_cache_status(ngx_http_request_t *r, const miss_outcome *outcome)
{
    enum { OWN_BYTES = 64 };
    u_char *start =
        outcome->sibling ? ngx_pnalloc(r->pool, strlen(outcome->sibling) + OWN_BYTES) : NULL;
    if (!start)
        return slice_of("");
    const u_char *end =
        ngx_sprintf(start, "\"%s\"; hit; ttl=%T; detail=sibling", outcome->sibling, outcome->ttl_s);
    return (slice){(const char *)start, (size_t)(end - start)};
}

/* The way by configuration sets many $peerd_ variables, and must load beside these. */
static const struct {
    const char *name;
    slice (*get)(ngx_http_request_t *r, const miss_outcome *outcome);
} variables[] = {
    {"peerd_result", get_result},
    {"peerd_sibling_name", get_sibling_name},
    {"peerd_miss_reason", get_reason},
    {"peerd_cache_status", get_cache_status},
};

static ngx_int_t get(ngx_http_request_t *r, ngx_http_variable_value_t *value, uintptr_t index)
{
    const miss_outcome outcome = miss_outcome_of(r);
    const slice text = variables[index].get(r, &outcome);
    *value = (ngx_http_variable_value_t){.len = text.len & 0xfffffff,
                                         .valid = 1,
                                         .not_found = text.len == 0,
                                         .data = writable(text.at)};
    return NGX_OK;
}

ngx_int_t variables_add(ngx_conf_t *cf)
{
    for (size_t i = 0; i < COUNT_OF(variables); i++) {
        ngx_str_t name = {strlen(variables[i].name), writable(variables[i].name)};
        ngx_http_variable_t *added = ngx_http_add_variable(cf, &name, NGX_HTTP_VAR_NOCACHEABLE);
        if (!added)
            return NGX_ERROR;
        added->get_handler = get;
        added->data = i;
    }
    return NGX_OK;
}
