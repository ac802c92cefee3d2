/*
 * The downloads from the origin that are under way in any worker, so that a sibling can read one
 * from its temporary file as it arrives.
 */
#ifndef PLUGIN_NGINX_MODULE_ARRIVING_H
#define PLUGIN_NGINX_MODULE_ARRIVING_H

#include "plugin/nginx/module/entry.h"

typedef enum download_state { DOWNLOAD_FAILED, DOWNLOAD_ARRIVING, DOWNLOAD_WHOLE } download_state;

/* Asks for the shared memory. */
bool arriving_configure(ngx_conf_t *cf, main_settings *settings);

/* Gives the download's number, or 0 if it cannot be listed. Its file has its head already. */
uint64_t arriving_begin(const main_settings *settings, const ngx_http_cache_t *cache,
                        ngx_str_t path, off_t body_bytes);
void arriving_end(const main_settings *settings, uint64_t download, download_state state);
download_state arriving_state(const main_settings *settings, uint64_t download);

/* Opens a download of the key with this name. `variant` is NULL for any of them. */
bool arriving_open(ngx_http_request_t *r, const shared_zone *zone, const cd_key *name,
                   const cd_key *variant, cache_entry *entry);

#endif
