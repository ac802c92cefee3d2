#include "plugin/plugin.h"

#include "plugin/squid/squid.h"

const plugin *plugin_at(size_t i)
{
    static const plugin *const plugins[] = {&squid_plugin, NULL};
    return plugins[i];
}
