/*
 * Reconfigures Squid without refusing a client.
 *
 * Unless it has several processes, Squid closes its ports, reads its configuration, and only then
 * opens them again. So nftables drops new connections' SYNs for that time, and the clients' TCP
 * sends them again a second later.
 */
#ifndef PLUGIN_SQUID_SETUP_RELOAD_H
#define PLUGIN_SQUID_SETUP_RELOAD_H

#include "plugin/setup/proxy.h"

/* `closed` has the ports that Squid will close. Without nft, it warns and goes on. */
bool squid_reconfigure(pid_t pid, const port_set *closed, cd_error *err);

#endif
