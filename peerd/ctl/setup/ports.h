/*
 * Chooses where this node listens, and puts that in the settings.
 *
 * The nodes of a `sibling-dns` name all use the ports that it gives. So the first node may pick
 * others, and rewrites that setting, but one that joins a running mesh cannot.
 */
#ifndef PEERD_CTL_SETUP_PORTS_H
#define PEERD_CTL_SETUP_PORTS_H

#include "peerd/ctl/setup/proxies.h"
#include "peerd/ctl/setup/settings.h"

enum { DEFAULT_PEERD_PORT = 3129, DEFAULT_TLS_PORT = 3133 };

/* What the settings now give, or 0. Call it before the flags are applied. */
node_ports ports_in_use(const setting_list *settings, const found_proxy *proxy);

/*
 * A `sibling` that is this node itself is taken out of the settings, and gives its name and ports.
 * `own_host` gets its host, or is left as it is.
 */
bool ports_choose(setting_list *settings, const found_proxy *proxy, node_ports in_use,
                  node_ports *chosen, endpoint *own_host, cd_error *err);

/*
 * With tls-cert, has the proxy serve its siblings over TLS. Unless `is_new`, that is left to the
 * operator, since the siblings have yet to open the port.
 */
bool ports_choose_tls(setting_list *settings, const found_proxy *proxy, bool is_new, cd_error *err);

/* Appends "SCHEME://HOST:PORT", and the proxy= and icp= that differ from their defaults. */
void ports_put_sibling(cd_buf *out, bool has_tls, const char *host, node_ports ports);

/* The address from which this host would reach that one. No packet is sent. */
bool find_source_address(const endpoint *peer, ip_address *ip);

bool port_is_free(uint16_t port, int socket_type);

#endif
