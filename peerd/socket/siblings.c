#include "peerd/socket/siblings.h"

/* Appends one NAME=ADDRESS:PORT for each address, and notes those that the proxy may send from. */
static bool put_sibling(session *s, const sibling_spec *spec, size_t *entries, ip_list *sources)
{
    const ip_list addresses = sibling_addresses_of(s->services.addresses, spec->proxy.host);
    for (size_t i = 0; i < addresses.count; i++) {
        const ip_address *ip = &addresses.items[i];
        const bool v4 = ip_is_v4(ip);
        cd_buf_printf(&s->replies, "%s%s=%s%s%s:%u", *entries == 0 ? " " : ",", spec->name,
                      v4 ? "" : "[", ip_format(ip).text, v4 ? "" : "]", spec->proxy.port);
        ++*entries;
        const ip_address localhost = ip_localhost(ip);
        if (!ip_list_add(sources, ip))
            return false;
        if (!ip_list_add(sources, ip_is_loopback(ip) ? &localhost : ip))
            return false;
    }
    return true;
}

static bool do_siblings(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    const site *where = s->services.feeds->host.site;
    sibling_addresses_poll(s->services.addresses);
    ip_list sources = {0};
    size_t entries = 0;
    bool ok = true;
    for (size_t i = 0; ok && i < where->sibling_count; i++)
        ok = put_sibling(s, &where->siblings[i], &entries, &sources);
    for (size_t i = 0; i < sources.count; i++)
        cd_buf_printf(&s->replies, "%s%s", i == 0 ? " " : ",", ip_format(&sources.items[i]).text);
    if (entries == 0)
        cd_buf_puts(&s->replies, " - -");
    ip_list_free(&sources);
    if (!ok)
        return CD_FAIL_MEMORY(err);
    return true;
}

const command sibling_commands[] = {
    {"siblings", do_siblings, COMMAND_QUERY},
    {0},
};
