/* The addresses that siblings' proxies ask from: those of their hosts. */
#ifndef PLUGIN_SQUID_ADDRESSES_H
#define PLUGIN_SQUID_ADDRESSES_H

#include <netinet/in.h>

#include "cabdigest/buf.h"

/* A buffer of struct in6_addr, where IPv4 is mapped. */
typedef cd_buf address_set;

/* Adds those that the set lacks. Waits for DNS if `host` is a name; false if it has no address. */
bool address_set_resolve(address_set *set, const char *host);
bool address_set_has(const address_set *set, const struct sockaddr *address);
/* Writes the `i`th as people do. False past the last. */
bool address_set_text(const address_set *set, size_t i, char text[INET6_ADDRSTRLEN]);

/* Takes a numeric address only, and so never waits. */
bool address_parse(const char *host, uint16_t port, struct sockaddr_storage *out);

#endif
