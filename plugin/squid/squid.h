/* Squid, unpatched: its logs are the feed, and an external ACL helper does the lookups. */
#ifndef PLUGIN_SQUID_H
#define PLUGIN_SQUID_H

#include "plugin/api/plugin.h"

extern const plugin squid_plugin;

#endif
