#include "plugin/plugins.h"

#include "plugin/icp/icp.h"
#include "plugin/nginx/by_config/nginx.h"
#include "plugin/nginx/module_feed/feed.h"
#include "plugin/squid/squid.h"
#include "plugin/varnish/varnish.h"

const plugin *plugin_at(size_t i)
{
    /* A plugin with no options ends their list, so it comes last. */
    static const plugin *const plugins[] = {&squid_plugin,   &icp_plugin,          &nginx_plugin,
                                            &varnish_plugin, &nginx_module_plugin, NULL};
    return plugins[i];
}
