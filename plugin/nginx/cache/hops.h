/* The headers to which each cache on the way adds an item: Via, Cache-Status and their like. */
#ifndef PLUGIN_NGINX_CACHE_HOPS_H
#define PLUGIN_NGINX_CACHE_HOPS_H

#include "digest/core/slice.h"

/* The `i`th of their names, or NULL past the last. */
const char *nginx_hop_header(size_t i);

/*
 * The start of such a header's `value`, without what the last cache added. `via` is the Via of the
 * same response. nginx 1.22 passes on only a header's first line, which may have nothing of that
 * cache's, so a Squid's items are told by its name.
 */
slice nginx_before_last_hop(slice value, slice via);

#endif
