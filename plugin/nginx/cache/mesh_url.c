#include "plugin/nginx/cache/mesh_url.h"

#define OPAQUE_SCHEME "nginx"

const nginx_keys *nginx_url_forms_add(nginx_url_forms *forms, slice text, const nginx_base *base)
{
    nginx_keys keys = {.base = *base};
    if (!nginx_key_form_parse(text, &keys.form, NULL) || !nginx_keys_check(&keys, NULL) ||
        strchr(keys.form.text, '\t'))
        return NULL;
    for (size_t i = 0; i < forms->count; i++)
        if (strcmp(forms->at[i].form.text, keys.form.text) == 0)
            return &forms->at[i];
    if (forms->count == NGINX_MAX_URL_FORMS)
        return NULL;
    forms->at[forms->count] = keys;
    return &forms->at[forms->count++];
}

const nginx_keys *nginx_mesh_url(const nginx_url_forms *forms, const char *zone, slice key,
                                 const cd_key *main_name, nginx_text *url)
{
    for (size_t i = 0; i < forms->count; i++)
        if (nginx_key_to_url(&forms->at[i], key, url))
            return &forms->at[i];
    char file[sizeof "/" + CD_KEY_HEX_LEN];
    nginx_put_file_name(file, main_name);
    nginx_text_clear(url);
    nginx_text_put(url, slice_of(OPAQUE_SCHEME ":"));
    nginx_text_put(url, slice_of(zone));
    nginx_text_put(url, slice_of(":"));
    nginx_text_put(url, slice_of(file + 1));
    return NULL;
}

bool nginx_mesh_url_name(slice url, const char *zone, cd_key *main_name)
{
    const slice scheme = slice_until(&url, ':');
    const slice zone_name = slice_until(&url, ':');
    return slice_is(scheme, OPAQUE_SCHEME) && slice_is(zone_name, zone) &&
           nginx_name_parse(url, main_name);
}

cd_key nginx_variant_key(const cd_key *url, uint32_t variant)
{
    cd_key key = *url;
    uint64_t state = variant;
    for (size_t i = 0; i < CD_KEY_BYTES; i++) {
        state = state * 6364136223846793005U + 1442695040888963407U; /* Knuth's MMIX generator */
        key.bytes[i] ^= (uint8_t)(state >> 56);
    }
    return key;
}

bool nginx_name_parse(slice hex, cd_key *name)
{
    if (hex.len != CD_KEY_HEX_LEN)
        return false;
    for (size_t half = 0; half < 2; half++) {
        uint64_t value;
        if (!slice_to_uint((slice){hex.at + 16 * half, 16}, 16, &value))
            return false;
        for (size_t i = 0; i < 8; i++)
            name->bytes[8 * half + i] = (uint8_t)(value >> (56 - 8 * i));
    }
    return true;
}
