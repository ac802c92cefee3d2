/* How nginx names its cache files. */
#ifndef PLUGIN_NGINX_CACHE_NAMES_H
#define PLUGIN_NGINX_CACHE_NAMES_H

#include "plugin/api/plugin.h"

typedef struct nginx_namer nginx_namer;

/* NULL when out of memory. */
nginx_namer *nginx_namer_new(void);
void nginx_namer_free(nginx_namer *namer);

cd_key nginx_main_name(nginx_namer *namer, slice key);

/* Of the variant that `request` asks for, where `vary` is the main file's Vary header. */
cd_key nginx_variant_name(nginx_namer *namer, const cd_key *main_name, slice vary,
                          const route_request *request);

#endif
