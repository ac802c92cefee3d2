/*
 * That module's content handler makes an upstream that has settings and no callbacks, and ends the
 * request before it returns. If error_page takes its 404, the key is gone by then, so the keys that
 * it might use are worked out beforehand.
 */
#include "plugin/nginx/module/cache_purge.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/protocols.h"
#include "plugin/nginx/module/purges.h"
#include "plugin/nginx/module/zones.h"

/* The caches that a location names, with their keys. */
struct purgeable {
    protocol_location caches[NGINX_PROTOCOLS];
    size_t count;
    bool has_pass;
};

/* A call of a content handler that may be that module's. */
typedef struct attempt {
    ngx_http_request_t *request;
    const ngx_http_upstream_t *earlier;
    const struct purgeable *purgeable;
    ngx_str_t keys[NGINX_PROTOCOLS];
} attempt;

static attempt *running;

static bool is_loaded(const ngx_conf_t *cf)
{
    return module_named(cf->cycle, "ngx_http_cache_purge_module") != NULL;
}

ngx_int_t cache_purge_read_location(ngx_conf_t *cf, location_settings *location)
{
    struct purgeable found = {0};
    for (upstream_protocol protocol = 0; is_loaded(cf) && protocol < NGINX_PROTOCOLS; protocol++) {
        protocol_location *next = &found.caches[found.count];
        const ngx_int_t result = protocol_read_location(cf, protocol, next);
        if (result == NGX_ERROR)
            return NGX_ERROR;
        if (result != NGX_OK)
            continue;
        found.has_pass |= next->has_pass;
        found.count += next->upstream->cache > 0 && next->key->value.data;
    }
    if (found.count == 0)
        return NGX_OK;
    location->purgeable = ngx_palloc(cf->pool, sizeof found);
    if (!location->purgeable)
        return NGX_ERROR;
    *location->purgeable = found;
    return NGX_OK;
}

static void order_purge(const ngx_http_request_t *r, slice key)
{
    const ngx_shm_zone_t *named = r->upstream->conf->cache_zone; /* NULL with variables */
    const ngx_http_file_cache_t *cache = named      ? named->data
                                         : r->cache ? r->cache->file_cache
                                                    : NULL;
    const shared_zone *zone = zones_find(settings_of(r), cache);
    if (!zone)
        return;
    const cd_key name = entry_name(key);
    nginx_text url;
    nginx_mesh_url(&zone->forms, zone->name, key, &name, &url);
    purges_order(nginx_text_slice(&url));
}

static void end_attempt(const ngx_http_request_t *r)
{
    const attempt *a = running;
    if (!a || a->request != r)
        return;
    running = NULL;
    const ngx_http_upstream_t *u = r->upstream;
    if (!u || u == a->earlier || u->create_request)
        return;
    for (size_t i = 0; i < a->purgeable->count; i++)
        if (u->conf == a->purgeable->caches[i].upstream)
            order_purge(r, slice_of_str(a->keys[i]));
}

static ngx_int_t watch_handler(ngx_http_request_t *r)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const ngx_http_core_loc_conf_t *core = ngx_http_get_module_loc_conf(r, ngx_http_core_module);
    attempt a = {r, r->upstream, location->purgeable};
    for (size_t i = 0; i < a.purgeable->count; i++)
        if (ngx_http_complex_value(r, a.purgeable->caches[i].key, &a.keys[i]) != NGX_OK)
            return NGX_HTTP_INTERNAL_SERVER_ERROR;
    r->content_handler = core->handler;
    running = &a;
    const ngx_int_t result = r->content_handler(r);
    end_attempt(r);
    running = NULL;
    return result;
}

static ngx_int_t on_precontent(ngx_http_request_t *r)
{
    end_attempt(r); /* error_page has brought it here, and a new upstream may follow */
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const ngx_http_core_loc_conf_t *core = ngx_http_get_module_loc_conf(r, ngx_http_core_module);
    const bool is_ordinary = r->method & (NGX_HTTP_GET | NGX_HTTP_HEAD | NGX_HTTP_POST);
    if (location->purgeable && core->handler && r->content_handler == core->handler &&
        !(location->purgeable->has_pass && is_ordinary))
        r->content_handler = watch_handler;
    return NGX_DECLINED;
}

ngx_int_t cache_purge_install(ngx_conf_t *cf)
{
    if (!is_loaded(cf))
        return NGX_OK;
    ngx_http_core_main_conf_t *core = ngx_http_conf_get_module_main_conf(cf, ngx_http_core_module);
    ngx_http_handler_pt *handler =
        ngx_array_push(&core->phases[NGX_HTTP_PRECONTENT_PHASE].handlers);
    if (!handler)
        return NGX_ERROR;
    *handler = on_precontent;
    return NGX_OK;
}
