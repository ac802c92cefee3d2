#include "plugin/nginx/module/subject.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/zones.h"

/* nginx's default key is in two parts. */
static bool join_key(ngx_http_request_t *r, slice *key)
{
    const ngx_str_t *parts = r->cache->keys.elts;
    size_t len = 0;
    for (ngx_uint_t i = 0; i < r->cache->keys.nelts; i++)
        len += parts[i].len;
    char *to = ngx_pnalloc(r->pool, len + 1);
    *key = (slice){to, len};
    for (ngx_uint_t i = 0; to && i < r->cache->keys.nelts; i++)
        to = mempcpy(to, slice_of_str(parts[i]).at, parts[i].len);
    return to != NULL;
}

bool subject_read(ngx_http_request_t *r, miss_subject *subject)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const ngx_http_cache_t *cache = r->cache;
    *subject = (miss_subject){.zone = zones_find(settings_of(r), cache->file_cache),
                              .has_variant = cache->secondary};
    if (!subject->zone || !join_key(r, &subject->key))
        return false;
    memcpy(subject->name.bytes, cache->main, CD_KEY_BYTES);
    memcpy(subject->variant.bytes, cache->key, CD_KEY_BYTES);

    nginx_text url;
    const nginx_keys *form = nginx_mesh_url(&subject->zone->forms, subject->zone->name,
                                            subject->key, &subject->name, &url);
    /* Another location's key may only look like a URL, and end with a cookie. */
    subject->is_real_url = form && slice_is(location->key, form->form.text);
    char *copy = ngx_pnalloc(r->pool, url.len);
    if (!copy)
        return false;
    subject->url = (slice){memcpy(copy, url.at, url.len), url.len};
    return true;
}

/* As cd_key_of_url(), which needs OpenSSL. */
static cd_key key_of_url(slice url)
{
    nginx_url parts;
    char text[1 + NGINX_MAX_URL_LEN] = {1};
    char *to = text + 1;
    if (nginx_url_split(url, &parts)) {
        const char *default_port = slice_is(parts.scheme, "https") ? ":443" : ":80";
        size_t len = (size_t)(parts.target.at - url.at);
        if (slice_is(slice_from((slice){url.at, len}, len - strlen(default_port)), default_port))
            len -= strlen(default_port);
        for (size_t i = 0; i < len; i++)
            *to++ = (char)tolower((unsigned char)url.at[i]);
        url = parts.target;
    }
    to = mempcpy(to, url.at, url.len);
    return entry_name((slice){text, (size_t)(to - text)});
}

variant_url subject_variant_url(const miss_subject *subject)
{
    const cd_key url_key = key_of_url(subject->url);
    const cd_key key = nginx_variant_key(&url_key, nginx_variant_bits(&subject->variant));
    variant_url url = {""};
    ngx_sprintf((u_char *)url.text, "key:%*xs", sizeof key, key.bytes);
    return url;
}
