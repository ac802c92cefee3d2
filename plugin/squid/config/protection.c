#include "plugin/net/ip.h"
#include "plugin/squid/config/parts.h"

enum { MAX_DAEMONS = MAX_SIBLINGS + 2 };

bool squid_daemon_of(const sibling_spec *sibling, endpoint *out)
{
    slice rest = slice_of(sibling->url);
    const slice scheme = slice_until(&rest, '/');
    slice_until(&rest, '/');
    slice authority = slice_until(&rest, '/');
    if (slice_has(authority, "@"))
        slice_until(&authority, '@');
    *out = sibling->proxy;
    cd_error ignored;
    return endpoint_parse(authority, slice_is(scheme, "https:") ? 443 : 80, out, &ignored) &&
           rest.len == 0;
}

/* False if the URL has a path, since its server then has other things to offer than a peerd. */
static bool daemon_of(const sibling_spec *sibling, endpoint *out)
{
    if (sibling->foreign || !squid_daemon_of(sibling, out))
        return false;
    if (sibling->discovered)
        memcpy(out->host, sibling->proxy.host, sizeof out->host);
    return true;
}

static bool add_own_addresses(ip_list *list)
{
    uv_interface_address_t *interfaces;
    int count;
    if (uv_interface_addresses(&interfaces, &count) != 0)
        return true;
    bool ok = true;
    for (int i = 0; i < count; i++) {
        const ip_address ip = ip_from_socket((const struct sockaddr *)&interfaces[i].address);
        ok &= ip_list_add(list, &ip);
    }
    uv_free_interface_addresses(interfaces, count);
    return ok;
}

/* The port is tested first, so that Squid resolves a client's host name only for that port. */
static void write_port(const endpoint *daemons, size_t count, uint16_t port, cd_buf *out)
{
    ip_list found = {0};
    for (size_t i = 0; i < count; i++)
        if (daemons[i].port == port)
            ip_list_resolve(&found, daemons[i].host);
    bool is_on_loopback = false;
    for (size_t i = 0, given = found.count; i < given; i++) {
        const ip_address ip = found.items[i];
        if (ip_is_wildcard(&ip))
            out->failed |= !add_own_addresses(&found);
        is_on_loopback |= ip_is_wildcard(&ip) || ip_is_loopback(&ip);
    }
    cd_buf_printf(out, "acl peerd_port_%u port %u\n", port, port);
    if (is_on_loopback)
        cd_buf_printf(out, "http_access deny peerd_port_%u to_localhost\n", port);
    size_t written = 0;
    for (size_t i = 0; i < found.count; i++) {
        if (ip_is_wildcard(&found.items[i]) || ip_is_loopback(&found.items[i]))
            continue;
        cd_buf_printf(out, "acl peerd_at_%u dst %s\n", port, ip_format(&found.items[i]).text);
        written++;
    }
    if (written > 0)
        cd_buf_printf(out, "http_access deny peerd_port_%u peerd_at_%u\n", port, port);
    ip_list_free(&found);
}

/*
 * A sibling that admits this host by its address would take a client for this Squid. An
 * accelerator's clients choose no address, and its site's name may well resolve to the siblings.
 */
static void write_sibling_port(const site *where, uint16_t port, cd_buf *out)
{
    ip_list found = {0};
    for (size_t i = 0; i < where->sibling_count; i++)
        if (where->siblings[i].proxy.port == port)
            ip_list_resolve(&found, where->siblings[i].proxy.host);
    for (size_t i = 0; i < found.count; i++)
        cd_buf_printf(out, "acl peerd_proxy_at_%u dst %s\n", port, ip_format(&found.items[i]).text);
    if (found.count > 0)
        cd_buf_printf(out,
                      "acl peerd_proxy_port_%u port %u\n"
                      "http_access deny peerd_proxy_port_%u peerd_proxy_at_%u\n",
                      port, port, port, port);
    ip_list_free(&found);
}

void squid_write_protection(const config_input *in, cd_buf *out)
{
    const site *where = in->where;
    endpoint daemons[MAX_DAEMONS] = {where->listen, where->plain};
    size_t count = 2;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (daemon_of(&where->siblings[i], &daemons[count]))
            count++;
    cd_buf_puts(out,
                "\n# A digest shows what others have browsed, and a peerd trusts this host. So\n"
                "# no client may reach one through Squid, nor a sibling's proxy.\n");
    for (size_t i = 0; i < count; i++) {
        size_t first = 0;
        while (daemons[first].port != daemons[i].port)
            first++;
        if (first == i && daemons[i].port)
            write_port(daemons, count, daemons[i].port, out);
    }
    for (size_t i = 0; i < where->sibling_count && !in->conf->is_accelerator; i++) {
        size_t first = 0;
        while (where->siblings[first].proxy.port != where->siblings[i].proxy.port)
            first++;
        if (first == i)
            write_sibling_port(where, where->siblings[i].proxy.port, out);
    }
}
