/*
 * Carries the site's `send_hit` rules over to siblings' copies.
 *
 * A sibling applies its own rules to the URL and the headers, but it does not see the client. So a
 * client whom the rules might deny a hit must not ask siblings. Our lines come before the site's
 * ACLs, and so use copies of them.
 */
#ifndef PLUGIN_SQUID_SITE_SEND_HIT_H
#define PLUGIN_SQUID_SITE_SEND_HIT_H

#include "cabdigest/buf.h"
#include "plugin/squid/site/site_conf.h"

/* The ACL that matches such clients. */
#define SQUID_NO_HIT_ACL "peerd_no_hit"

typedef enum barred_clients {
    BARS_NO_CLIENT,
    BARS_SOME_CLIENTS,
    BARS_EVERY_CLIENT, /* a rule has an ACL that cannot be copied, such as proxy_auth */
} barred_clients;

/* Appends the lines that define that ACL, unless it bars no client. It reads squid.conf again. */
barred_clients squid_write_no_hit_acl(const site_conf *conf, cd_buf *out);

#endif
