/* Generates the lines for squid.conf. doc/internals/squid.md gives the reason for each. */
#ifndef PLUGIN_SQUID_CONFIG_CONFIG_H
#define PLUGIN_SQUID_CONFIG_CONFIG_H

#include "plugin/api/plugin.h"

bool squid_write_config(const site *given, const void *settings, cd_buf *out, cd_error *err);

#endif
