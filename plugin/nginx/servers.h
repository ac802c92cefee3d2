/* The server blocks of the generated config. routes.c has peerd's side of them. */
#ifndef PLUGIN_NGINX_SERVERS_H
#define PLUGIN_NGINX_SERVERS_H

#include "plugin/nginx/settings.h"

/* `router` and `fallback` are addresses to listen on. */
void nginx_write_router(const char *router, const char *fallback, unsigned deadline_ms,
                        cd_buf *out);
void nginx_write_sibling_port(const site *where, const nginx_settings *settings,
                              unsigned deadline_ms, cd_buf *out);

#endif
