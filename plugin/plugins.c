#include "plugin/plugins.h"

#include "plugin/common/icp.h"
#include "plugin/nginx/nginx.h"
#include "plugin/squid/squid.h"
#include "plugin/varnish/varnish.h"

const plugin *plugin_at(size_t i)
{
    static const plugin *const plugins[] = {&squid_plugin, &icp_plugin, &nginx_plugin,
                                            &varnish_plugin, NULL};
    return plugins[i];
}
