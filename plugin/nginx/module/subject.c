#include "plugin/nginx/module/subject.h"

#include <ngx_md5.h>

#include "digest/core/key_text.h"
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

static void hash_piece(void *md5, const void *bytes, size_t len)
{
    ngx_md5_update(md5, bytes, len);
}

cd_key key_of_url(slice url)
{
    cd_key key;
    ngx_md5_t md5;
    ngx_md5_init(&md5);
    cd_write_key_text(url.at, url.len, hash_piece, &md5);
    ngx_md5_final(key.bytes, &md5);
    return key;
}

cd_key subject_variant_key(const miss_subject *subject)
{
    const cd_key url_key = key_of_url(subject->url);
    return nginx_variant_key(&url_key, nginx_variant_bits(&subject->variant));
}

variant_url subject_variant_url(const miss_subject *subject)
{
    const cd_key key = subject_variant_key(subject);
    variant_url url = {""};
    ngx_sprintf((u_char *)url.text, "key:%*xs", sizeof key, key.bytes);
    return url;
}
