/* nginx's part of `digestctl setup`. It peers through the module. */
#ifndef PLUGIN_NGINX_SETUP_SETUP_H
#define PLUGIN_NGINX_SETUP_SETUP_H

#include "plugin/setup/proxy.h"

extern const proxy_setup nginx_setup;

#endif
