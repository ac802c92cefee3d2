/* Stores the files of a sibling that is draining, as peerd orders. The origin is never asked. */
#ifndef PLUGIN_NGINX_MODULE_HANDOVER_H
#define PLUGIN_NGINX_MODULE_HANDOVER_H

#include "plugin/nginx/module/settings.h"

/* False if the notice is about something else. */
bool handover_take_notice(const main_settings *settings, slice notice);

#endif
