/*
 * What the mesh calls an entry of a zone that the module shares. The module and peerd's index must
 * agree on it, so both link this.
 */
#ifndef PLUGIN_NGINX_CACHE_MESH_URL_H
#define PLUGIN_NGINX_CACHE_MESH_URL_H

#include "plugin/nginx/cache/cache_key.h"
#include "plugin/nginx/cache/zone.h"

enum { NGINX_MAX_URL_FORMS = 4, NGINX_MAX_KEYS_LEN = 255 };

/* Those of a zone's proxy_cache_keys that are URLs. */
typedef struct nginx_url_forms {
    nginx_keys at[NGINX_MAX_URL_FORMS];
    size_t count;
} nginx_url_forms;

/* Gives the form's place in the list, or NULL if it is not a URL or the list is full. */
const nginx_keys *nginx_url_forms_add(nginx_url_forms *forms, slice text, const nginx_base *base);

/*
 * The key's URL if one of the forms describes it, which is then returned. Otherwise it is
 * "nginx:ZONE:NAME", with the name of the key's main file, and reveals nothing of the key.
 */
const nginx_keys *nginx_mesh_url(const nginx_url_forms *forms, const char *zone, slice key,
                                 const cd_key *main_name, nginx_text *url);
/* Takes a mesh URL of the second kind. False if it is not one, or is of another zone. */
bool nginx_mesh_url_name(slice url, const char *zone, cd_key *main_name);

/* Each Vary variant is also advertised by itself. `variant` is from nginx_variant_bits(). */
cd_key nginx_variant_key(const cd_key *url, uint32_t variant);

static inline uint32_t nginx_variant_bits(const cd_key *variant_name)
{
    return (uint32_t)cd_key_half(variant_name, 0);
}

/* Takes 32 hexadecimal digits. Unlike cd_key_from_hex(), it needs only libc. */
bool nginx_name_parse(slice hex, cd_key *name);

#endif
