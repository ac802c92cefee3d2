/* nginx with stock modules: its cache directory is the feed, and it asks peerd over HTTP. */
#ifndef PLUGIN_NGINX_BY_CONFIG_NGINX_H
#define PLUGIN_NGINX_BY_CONFIG_NGINX_H

#include "plugin/api/plugin.h"

extern const plugin nginx_plugin;

#endif
