/* The list of plugins. Only the programs use it: no plugin knows of another. */
#ifndef PLUGIN_PLUGINS_H
#define PLUGIN_PLUGINS_H

#include "plugin/common/plugin.h"

#endif
