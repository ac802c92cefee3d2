/* The server blocks of the generated config. routes.c has peerd's side of them. */
#ifndef PLUGIN_NGINX_BY_CONFIG_SERVERS_H
#define PLUGIN_NGINX_BY_CONFIG_SERVERS_H

#include "plugin/nginx/cache/settings.h"

/* `listen` is an address and a port. `log` is the path of peerd's access log, or "". */
void nginx_write_router(const char *listen, const char *log, unsigned deadline_ms, cd_buf *out);
void nginx_write_fallback(const char *listen, const char *log, bool has_credential, cd_buf *out);
void nginx_write_sibling_port(const site *where, const nginx_settings *settings,
                              unsigned deadline_ms, cd_buf *out);

#endif
