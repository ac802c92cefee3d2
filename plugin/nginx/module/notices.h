/* Gives what peerd says of its own accord to the part of the module that it concerns. */
#ifndef PLUGIN_NGINX_MODULE_NOTICES_H
#define PLUGIN_NGINX_MODULE_NOTICES_H

#include "plugin/nginx/module/link.h"

extern const link_listener notices;

#endif
