/* Squid's part of `digestctl setup` and `digestctl follow`. */
#ifndef PLUGIN_SQUID_SETUP_SETUP_H
#define PLUGIN_SQUID_SETUP_SETUP_H

#include "plugin/setup/proxy.h"

extern const proxy_setup squid_setup;

/* The squid.conf that the plugin's settings name, or NULL. */
const char *squid_setup_conf(const void *settings);
/* After a survey: the included file that has the generated lines, or "". */
const char *squid_setup_generated_file(const proxy_site *proxy);

#endif
