/*
 * A site's proxy_cache_key, and the conversion between its keys and URLs.
 *
 * Both the feed and the lookups start from nginx's key and go through nginx_key_to_url(), so they
 * agree whatever the key leaves out.
 */
#ifndef PLUGIN_NGINX_CACHE_CACHE_KEY_H
#define PLUGIN_NGINX_CACHE_CACHE_KEY_H

#include "digest/util/address.h"

enum { NGINX_MAX_URL_LEN = 2048, NGINX_MAX_FORM_LEN = 255, NGINX_MAX_KEY_PARTS = 9 };

/* A key or a URL. `at` ends with a NUL. */
typedef struct nginx_text {
    size_t len;
    bool overflowed;
    char at[NGINX_MAX_URL_LEN + 1];
} nginx_text;

static inline slice nginx_text_slice(const nginx_text *text)
{
    return (slice){text->at, text->len};
}

void nginx_text_clear(nginx_text *text);
void nginx_text_put(nginx_text *text, slice more);

typedef enum nginx_key_role {
    NGINX_KEY_LITERAL,
    NGINX_KEY_METHOD,
    NGINX_KEY_SCHEME,
    NGINX_KEY_HOST,
    NGINX_KEY_TARGET,
} nginx_key_role;

/* How a key writes the path and the query. All but the first have the path decoded. */
typedef enum nginx_target_style {
    NGINX_TARGET_RAW,
    NGINX_TARGET_DECODED,
    NGINX_TARGET_ALWAYS_QUERY, /* a "?" even before an empty query */
    NGINX_TARGET_NO_QUERY,
} nginx_target_style;

typedef struct nginx_key_part {
    nginx_key_role role;
    size_t offset; /* in the form's text */
    size_t len;
} nginx_key_part;

typedef struct nginx_key_form {
    char text[NGINX_MAX_FORM_LEN + 1]; /* safe between double quotes in nginx.conf */
    nginx_key_part parts[NGINX_MAX_KEY_PARTS];
    size_t part_count;
    unsigned roles; /* a bit for each role that it has */
    nginx_target_style style;
} nginx_key_form;

/* The scheme and host of the site's URLs, for a key that lacks them. */
typedef struct nginx_base {
    bool https;
    char host[sizeof(endpoint_label)];
} nginx_base;

typedef struct nginx_keys {
    nginx_key_form form;
    nginx_base base;
} nginx_keys;

/* What a line of nginx.conf gives to `directive`, whether all of it was pasted or the value. */
slice nginx_directive_value(slice text, const char *directive);

/* The errors of these two continue a sentence, as those of options do. */
bool nginx_key_form_parse(slice text, nginx_key_form *form, cd_error *err);
bool nginx_base_parse(slice text, nginx_base *base, cd_error *err);

/* Fails if URLs cannot be made from the form and the base together. */
bool nginx_keys_check(const nginx_keys *keys, cd_error *err);

/*
 * Both fail for what the form cannot have made, and for what would not pass through a header
 * unchanged. A URL that comes out has no space or control character.
 */
bool nginx_key_to_url(const nginx_keys *keys, slice key, nginx_text *url);
bool nginx_key_from_url(const nginx_keys *keys, slice url, nginx_text *key);

typedef struct nginx_url {
    slice scheme;
    slice host; /* with its port */
    slice target;
} nginx_url;

/* Takes an absolute http or https URL with a path. */
bool nginx_url_split(slice url, nginx_url *parts);

#endif
