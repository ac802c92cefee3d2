/* What a miss is about: its key, and what the mesh calls it. */
#ifndef PLUGIN_NGINX_MODULE_SUBJECT_H
#define PLUGIN_NGINX_MODULE_SUBJECT_H

#include "plugin/nginx/module/settings.h"

typedef struct variant_url {
    char text[sizeof "key:" + CD_KEY_HEX_LEN];
} variant_url;

/* The request's pool owns the texts. */
typedef struct miss_subject {
    const shared_zone *zone;
    slice key;
    cd_key name;
    slice url;        /* its mesh URL */
    bool is_real_url; /* so that any proxy may have it */
    bool has_variant; /* it is known to have Vary, and this request selects the next */
    cd_key variant;
} miss_subject;

/* Takes a request that has looked in its cache. False if its zone is not shared. */
bool subject_read(ngx_http_request_t *r, miss_subject *subject);

/* As cd_key_of_url(), with nginx's MD5. */
cd_key key_of_url(slice url);

/* What the mesh calls its variant, and how the socket writes that. */
cd_key subject_variant_key(const miss_subject *subject);
variant_url subject_variant_url(const miss_subject *subject);

#endif
