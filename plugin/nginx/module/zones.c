#include "plugin/nginx/module/zones.h"

#include "plugin/nginx/module/protocols.h"

/* nginx's default key is the upstream's URL. */
#define DEFAULT_KEY "$scheme://$host$request_uri"

const shared_zone *zones_find(const main_settings *settings, const ngx_http_file_cache_t *cache)
{
    for (size_t i = 0; i < settings->zone_count; i++)
        if (settings->zones[i]->cache == cache)
            return settings->zones[i];
    return NULL;
}

const shared_zone *zones_named(const main_settings *settings, slice name)
{
    for (size_t i = 0; i < settings->zone_count; i++)
        if (slice_is(name, settings->zones[i]->name))
            return settings->zones[i];
    return NULL;
}

static bool can_announce(const ngx_http_file_cache_t *cache)
{
    const slice name = slice_of_str(cache->shm_zone->shm.name);
    for (size_t i = 0; i < name.len; i++)
        if (!isalnum((unsigned char)name.at[i]) && !strchr("._-", name.at[i]))
            return false;
    const ngx_str_t dir = cache->path->name;
    return name.len <= NGINX_MAX_ZONE_LEN && dir.len <= NGINX_MAX_DIR_LEN &&
           strcspn((const char *)dir.data, "\"\t\r\n") >= dir.len;
}

static shared_zone *add_zone(ngx_conf_t *cf, main_settings *settings, ngx_http_file_cache_t *cache)
{
    for (size_t i = 0; i < settings->zone_count; i++)
        if (settings->zones[i]->cache == cache)
            return settings->zones[i];
    const ngx_str_t *name = &cache->shm_zone->shm.name;
    if (settings->zone_count == NGINX_MAX_ZONES || !can_announce(cache)) {
        ngx_log_error(
            NGX_LOG_EMERG, cf->log, 0,
            "peerd cannot share the cache zone \"%V\"; it takes up to %d zones, each with "
            "a name of up to %d letters, digits and \"._-\", and a path without quotes",
            name, NGINX_MAX_ZONES, NGINX_MAX_ZONE_LEN);
        return NULL;
    }
    shared_zone *zone = ngx_pcalloc(cf->pool, sizeof *zone);
    if (!zone)
        return NULL;
    zone->cache = cache;
    memcpy(zone->name, name->data, name->len);
    settings->zones[settings->zone_count++] = zone;
    return zone;
}

static bool has_variable(slice key, const char *name)
{
    while (slice_has(key, "$")) {
        slice_until(&key, '$');
        if (slice_starts(slice_from(key, slice_starts(key, "{")), name))
            return true;
    }
    return false;
}

/* Nodes share nothing under a key that has each one's own upstream, so that is spelled out. */
static void note_key(shared_zone *zone, const protocol_location *found)
{
    const slice key = slice_of_str(found->key->value);
    const slice pass = found->pass.len > 0 ? slice_of_str(found->pass) : slice_of("$proxy_host");
    u_char text[NGINX_MAX_KEYS_LEN + 1] = "";
    if (key.len == 0)
        ngx_snprintf(text, NGINX_MAX_KEYS_LEN, "%*s$request_uri (nginx's default)",
                     NGX_SLICE(pass));
    else if (has_variable(key, "proxy_host"))
        ngx_snprintf(text, NGINX_MAX_KEYS_LEN, "%*s (to %*s)", NGX_SLICE(key), NGX_SLICE(pass));
    else
        ngx_snprintf(text, NGINX_MAX_KEYS_LEN, "%*s", NGX_SLICE(key));
    for (u_char *c = text; *c; c++)
        *c = *c < ' ' ? ' ' : *c;
    const size_t used = strlen(zone->keys);
    if (!strstr(zone->keys, (const char *)text))
        ngx_snprintf((u_char *)zone->keys + used, NGINX_MAX_KEYS_LEN - used, "%s%s",
                     used > 0 ? " and " : "", text);
}

static ngx_int_t add_zones(ngx_conf_t *cf, main_settings *settings,
                           const location_settings *location, const protocol_location *found)
{
    const ngx_array_t *all = found->caches;
    const ngx_shm_zone_t *named = location->upstream->cache_zone; /* NULL with variables */
    ngx_http_file_cache_t *const *caches = all->elts;
    for (ngx_uint_t i = 0; i < all->nelts; i++) {
        if (named && named->data != caches[i])
            continue;
        shared_zone *zone = add_zone(cf, settings, caches[i]);
        if (!zone)
            return NGX_ERROR;
        nginx_url_forms_add(&zone->forms, location->key, &settings->base);
        note_key(zone, found);
        zone->has_default_key |= !location->key_has_host && slice_is(location->key, DEFAULT_KEY);
        zone->uses_stale |= location->upstream->cache_revalidate ||
                            !(location->upstream->cache_use_stale & NGX_HTTP_UPSTREAM_FT_OFF);
    }
    return NGX_OK;
}

/* What the key leaves out decides which public URLs share an entry. */
static void describe_key(ngx_conf_t *cf, location_settings *location)
{
    const slice key = location->key;
    location->key_has_host = has_variable(key, "host") || has_variable(key, "http_host");
    location->key_lacks_query = has_variable(key, "uri") && !has_variable(key, "arg") &&
                                !has_variable(key, "query_string") &&
                                !has_variable(key, "request_uri");
    const ngx_http_core_srv_conf_t *server =
        ngx_http_conf_get_module_srv_conf(cf, ngx_http_core_module);
    const ngx_http_server_name_t *names = server->server_names.elts;
    const slice name = server->server_names.nelts == 1 ? slice_of_str(names->name) : slice_of("");
    const bool is_plain = slice_has(name, ".") && !slice_starts(name, ".") && !slice_has(name, "*");
#if NGX_PCRE
    location->only_server_name = is_plain && !names->regex ? name : slice_of("");
#else
    location->only_server_name = is_plain ? name : slice_of("");
#endif
}

ngx_int_t zones_read_location(ngx_conf_t *cf, main_settings *settings, location_settings *location)
{
    protocol_location found = {0};
    settings->is_on = true;
    for (upstream_protocol protocol = 0; protocol < NGINX_PROTOCOLS && !found.has_pass;
         protocol++) {
        protocol_location candidate;
        const ngx_int_t result = protocol_read_location(cf, protocol, &candidate);
        if (result == NGX_ERROR)
            return NGX_ERROR;
        if (result != NGX_OK)
            continue;
        if (found.upstream && !candidate.has_pass)
            continue;
        found = candidate;
        location->protocol = protocol;
    }
    location->upstream = found.upstream;
    if (!found.has_pass)
        return NGX_DECLINED;
    location->key = slice_of_str(found.key->value);
    describe_key(cf, location);
    if (!found.key->value.data && location->protocol == NGINX_HTTP)
        location->key = slice_of(DEFAULT_KEY);
    settings->has_unbuffered |= found.upstream->cache > 0 && !found.upstream->buffering;
    if (found.upstream->cache <= 0 || !found.upstream->buffering)
        return NGX_DECLINED;
    return add_zones(cf, settings, location, &found);
}

/* As the arguments of its proxy_cache_path. */
static u_char *put_zone(u_char *to, u_char *end, const shared_zone *zone)
{
    const ngx_http_file_cache_t *cache = zone->cache;
    to = ngx_slprintf(to, end, "\tzone \"%V\" keys_zone=%s:%uz inactive=%T max_size=%O min_free=%O",
                      &cache->path->name, zone->name, cache->shm_zone->shm.size, cache->inactive,
                      cache->max_size * (off_t)cache->bsize, cache->min_free);
    for (size_t i = 0; i < NGX_MAX_PATH_LEVEL && cache->path->level[i]; i++)
        to = ngx_slprintf(to, end, "%s%uz", i == 0 ? " levels=" : ":", cache->path->level[i]);
    for (size_t i = 0; i < zone->forms.count; i++)
        to = ngx_slprintf(to, end, "\tkey \"%s\"", zone->forms.at[i].form.text);
    return ngx_slprintf(to, end, "\tkeys %s\tstale %s%s", zone->keys,
                        zone->uses_stale ? "any" : "by-headers",
                        zone->has_default_key ? "\tdefault-key" : "");
}

ngx_str_t zones_announcement(const main_settings *settings, ngx_pool_t *pool)
{
    enum {
        ZONE_BYTES =
            NGINX_MAX_DIR_LEN + NGINX_MAX_KEYS_LEN + (NGINX_MAX_URL_FORMS + 2) * NGINX_MAX_FORM_LEN
    };
    const size_t size = (settings->zone_count + 1) * ZONE_BYTES;
    u_char *start = ngx_pnalloc(pool, size);
    if (!start)
        return (ngx_str_t){0};
    u_char *to =
        ngx_slprintf(start, start + size, "nginx %s", settings->serves ? "serves" : "asks");
    if (settings->zone_count == 0 && settings->is_on)
        to = ngx_slprintf(to, start + size, "\tno-zones %s",
                          settings->has_unbuffered ? "unbuffered" : "uncached");
    if (settings->site.len > 0)
        to = ngx_slprintf(to, start + size, "\tsite %V", &settings->site);
    for (size_t i = 0; i < settings->zone_count; i++)
        to = put_zone(to, start + size, settings->zones[i]);
    return (ngx_str_t){(size_t)(to - start), start};
}
