/* `peerd_purge`: a location that takes purges for the whole mesh, and says who confirmed them. */
#ifndef PLUGIN_NGINX_MODULE_PURGE_LOCATION_H
#define PLUGIN_NGINX_MODULE_PURGE_LOCATION_H

#include "plugin/nginx/api.h"

char *purge_location_configure(ngx_conf_t *cf, ngx_command_t *command, void *conf);

/* Takes a notice. False if it is about something else. */
bool purge_location_take_notice(slice notice);
/* The connection to peerd has closed, so no answers will come. */
void purge_location_fail_all(void);

#endif
