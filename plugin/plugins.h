/* The list of plugins. Only the programs use it: no plugin knows of another. */
#ifndef PLUGIN_PLUGINS_H
#define PLUGIN_PLUGINS_H

#include "plugin/api/plugin.h"

enum { MAX_PLUGINS = 8 };

/* NULL past the last. */
const plugin *plugin_at(size_t i);

#endif
