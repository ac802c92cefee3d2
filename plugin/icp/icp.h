/*
 * Answers ICP (RFC 2186) for a proxy that cannot, since Squid asks a sibling nothing else first.
 *
 * Squid has no time limit for one peer's response, so a HIT for a frozen proxy would hang its
 * client. Each HIT therefore waits until the proxy has answered a request sent after the query.
 */
#ifndef PLUGIN_ICP_ICP_H
#define PLUGIN_ICP_ICP_H

#include "plugin/api/plugin.h"

/* It is not tied to one proxy, so it is a plugin of its own. */
extern const plugin icp_plugin;

typedef struct icp_responder icp_responder;

/* `proxy` is the port that siblings fetch from. If its port is 0, it is taken to be alive. */
icp_responder *icp_start(const plugin_host *host, const endpoint *listen, const endpoint *proxy,
                         cd_error *err);
void icp_stop(icp_responder *r);

#endif
