/*
 * In a location that also caches, that module's content handler makes an upstream that has settings
 * and no callbacks, and ends the request before it returns. If error_page takes its 404, the key is
 * gone by then, so the keys that it might use are worked out beforehand.
 */
#include "plugin/nginx/module/cache_purge.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/protocols.h"
#include "plugin/nginx/module/purges.h"
#include "plugin/nginx/module/zones.h"

#define MODULE_NAME "ngx_http_cache_purge_module"

/* The caches that a location names, with their keys. */
struct purgeable {
    protocol_location caches[NGINX_PROTOCOLS];
    size_t count;
    ngx_http_complex_value_t
        zone; /* with the next, in place of those: a location that only purges */
    ngx_http_complex_value_t key;
    bool has_pass;
    bool has_wildcards;
    const ngx_http_core_loc_conf_t *core; /* of the location itself, also in its `if` blocks */
};

/* A call of a content handler that may be that module's. */
typedef struct attempt {
    ngx_http_request_t *request;
    const ngx_http_upstream_t *earlier;
    const struct purgeable *purgeable;
    ngx_str_t keys[NGINX_PROTOCOLS];
} attempt;

static attempt *running;

/* Its directives. */

/* While a configuration is read, these have set_and_note_key() in place of their own function. */
static struct directive {
    const char *name;
    ngx_command_t *command;
    char *(*set)(ngx_conf_t *cf, ngx_command_t *command, void *conf);
} directives[NGINX_PROTOCOLS] = {[NGINX_HTTP] = {"proxy_cache_purge"},
                                 [NGINX_FASTCGI] = {"fastcgi_cache_purge"},
                                 [NGINX_UWSGI] = {"uwsgi_cache_purge"},
                                 [NGINX_SCGI] = {"scgi_cache_purge"}};

static ngx_command_t *find_directive(const ngx_conf_t *cf, const char *name)
{
    const ngx_module_t *module = module_named(cf->cycle, MODULE_NAME);
    for (ngx_command_t *command = module ? module->commands : NULL; command && command->name.len;
         command++)
        if (slice_is(slice_of_str(command->name), name))
            return command;
    return NULL;
}

static bool compile(ngx_conf_t *cf, ngx_str_t *text, ngx_http_complex_value_t *value)
{
    return ngx_http_compile_complex_value(&(ngx_http_compile_complex_value_t){cf, text, value}) ==
           NGX_OK;
}

/*
 * Each release keeps the zone and the key of that form elsewhere, some where an older nginx had
 * its own. So they are taken from the directive's arguments.
 */
static char *set_and_note_key(ngx_conf_t *cf, ngx_command_t *command, void *conf)
{
    upstream_protocol protocol = 0;
    while (directives[protocol].command != command)
        protocol++;
    char *result = directives[protocol].set(cf, command, conf);
    if (result != NGX_CONF_OK || cf->args->nelts != 3)
        return result;
    location_settings *location = ngx_http_conf_get_module_loc_conf(cf, ngx_http_peerd_module);
    struct purgeable *p = location->purgeable = ngx_pcalloc(cf->pool, sizeof *p);
    ngx_str_t *words = cf->args->elts;
    if (!p || !compile(cf, &words[1], &p->zone) || !compile(cf, &words[2], &p->key))
        return NGX_CONF_ERROR;
    return NGX_CONF_OK;
}

static void restore_directives(void *unused)
{
    (void)unused;
    for (struct directive *d = directives; d < directives + NGINX_PROTOCOLS; d++) {
        if (d->command)
            d->command->set = d->set;
        d->command = NULL;
    }
}

ngx_int_t cache_purge_watch_directives(ngx_conf_t *cf)
{
    ngx_pool_cleanup_t *cleanup = ngx_pool_cleanup_add(cf->temp_pool, 0);
    if (!cleanup)
        return NGX_ERROR;
    cleanup->handler = restore_directives;
    for (struct directive *d = directives; d < directives + NGINX_PROTOCOLS; d++) {
        d->command = find_directive(cf, d->name);
        if (!d->command)
            continue;
        d->set = d->command->set;
        d->command->set = set_and_note_key;
    }
    return NGX_OK;
}

/* The other form adds a method to the location that caches. */
static ngx_int_t read_caching_location(ngx_conf_t *cf, location_settings *location)
{
    struct purgeable found = {.has_pass = true};
    for (upstream_protocol protocol = 0; protocol < NGINX_PROTOCOLS; protocol++) {
        protocol_location *next = &found.caches[found.count];
        const ngx_int_t result = protocol_read_location(cf, protocol, next);
        if (result == NGX_ERROR)
            return NGX_ERROR;
        found.count += result == NGX_OK && next->has_pass && next->upstream->cache > 0 &&
                       next->key->value.data;
    }
    if (found.count == 0)
        return NGX_OK;
    location->purgeable = ngx_palloc(cf->pool, sizeof found);
    if (!location->purgeable)
        return NGX_ERROR;
    *location->purgeable = found;
    return NGX_OK;
}

ngx_int_t cache_purge_read_location(ngx_conf_t *cf, const location_settings *outer,
                                    location_settings *location)
{
    const ngx_http_core_loc_conf_t *core =
        ngx_http_conf_get_module_loc_conf(cf, ngx_http_core_module);
    if (!module_named(cf->cycle, MODULE_NAME))
        return NGX_OK;
    if (!location->purgeable && read_caching_location(cf, location) != NGX_OK)
        return NGX_ERROR;
    if (!location->purgeable)
        return NGX_OK;
    location->purgeable->core =
        core->noname && !core->handler && outer->purgeable ? outer->purgeable->core : core;
    /* Releases from 2.5 have this directive, and purge every key that starts as one that ends in *.
     */
    location->purgeable->has_wildcards = find_directive(cf, "cache_purge_response_type") != NULL;
    return NGX_OK;
}

/* Its requests. */

static void order_purge(const shared_zone *zone, slice key, bool has_wildcards)
{
    if (!zone)
        return;
    const bool is_prefix = has_wildcards && key.len > 0 && key.at[key.len - 1] == '*';
    key.len -= is_prefix;
    const cd_key name = entry_name(key);
    nginx_text url;
    if (nginx_mesh_url(&zone->forms, zone->name, key, &name, &url) || !is_prefix)
        purges_order(is_prefix ? CD_PURGE_PREFIX : CD_PURGE_URL, nginx_text_slice(&url));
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
    const ngx_shm_zone_t *named = u->conf ? u->conf->cache_zone : NULL; /* NULL with variables */
    const ngx_http_file_cache_t *cache = named      ? named->data
                                         : r->cache ? r->cache->file_cache
                                                    : NULL;
    for (size_t i = 0; i < a->purgeable->count; i++)
        if (u->conf == a->purgeable->caches[i].upstream)
            order_purge(zones_find(settings_of(r), cache), slice_of_str(a->keys[i]),
                        a->purgeable->has_wildcards);
}

static ngx_int_t watch_handler(ngx_http_request_t *r)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    attempt a = {r, r->upstream, location->purgeable};
    for (size_t i = 0; i < a.purgeable->count; i++)
        if (ngx_http_complex_value(r, a.purgeable->caches[i].key, &a.keys[i]) != NGX_OK)
            return NGX_HTTP_INTERNAL_SERVER_ERROR;
    r->content_handler = a.purgeable->core->handler;
    running = &a;
    const ngx_int_t result = r->content_handler(r);
    end_attempt(r);
    running = NULL;
    return result;
}

static ngx_int_t relay_handler(ngx_http_request_t *r)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    struct purgeable *p = location->purgeable;
    ngx_str_t zone;
    ngx_str_t key;
    if (ngx_http_complex_value(r, &p->zone, &zone) != NGX_OK ||
        ngx_http_complex_value(r, &p->key, &key) != NGX_OK)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    r->content_handler = p->core->handler;
    const ngx_int_t result = r->content_handler(r);
    order_purge(zones_named(settings_of(r), slice_of_str(zone)), slice_of_str(key),
                p->has_wildcards);
    return result;
}

static ngx_int_t on_precontent(ngx_http_request_t *r)
{
    end_attempt(r); /* error_page has brought it here, and a new upstream may follow */
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const struct purgeable *p = location->purgeable;
    const bool is_ordinary = r->method & (NGX_HTTP_GET | NGX_HTTP_HEAD | NGX_HTTP_POST);
    if (p && r->content_handler && r->content_handler == p->core->handler &&
        !(p->has_pass && is_ordinary))
        r->content_handler = p->has_pass ? watch_handler : relay_handler;
    return NGX_DECLINED;
}

ngx_int_t cache_purge_install(ngx_conf_t *cf)
{
    if (!module_named(cf->cycle, MODULE_NAME))
        return NGX_OK;
    ngx_http_core_main_conf_t *core = ngx_http_conf_get_module_main_conf(cf, ngx_http_core_module);
    ngx_http_handler_pt *handler =
        ngx_array_push(&core->phases[NGX_HTTP_PRECONTENT_PHASE].handlers);
    if (!handler)
        return NGX_ERROR;
    *handler = on_precontent;
    return NGX_OK;
}
