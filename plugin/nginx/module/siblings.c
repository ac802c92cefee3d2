#include "plugin/nginx/module/siblings.h"

static struct {
    char *reply;
    slice proxies; /* NAME=ADDRESS:PORT,... in `reply` */
    ip_list allowed;
} known;

void siblings_free(void)
{
    free(known.reply);
    ip_list_free(&known.allowed);
    memset(&known, 0, sizeof known);
}

void siblings_update(slice reply)
{
    if (known.reply && slice_is(reply, known.reply))
        return;
    char *copy = strndup(reply.at, reply.len);
    if (!copy)
        return;
    siblings_free();
    known.reply = copy;
    slice rest = slice_of(copy);
    known.proxies = slice_word(&rest);
    for (slice list = slice_word(&rest); list.len > 0;) {
        ip_address ip;
        if (ip_parse(slice_until(&list, ','), &ip))
            ip_list_add(&known.allowed, &ip);
    }
}

bool siblings_allow(const main_settings *settings, const ip_address *ip)
{
    for (size_t i = 0; i < settings->own_count; i++)
        if (ip_equal(ip, &settings->own[i]))
            return true;
    const ip_address localhost = ip_localhost(ip);
    return ip_equal(ip, &localhost) || ip_list_contains(&known.allowed, ip);
}

static const ip_address *source_for(const main_settings *settings, const ip_address *to)
{
    for (size_t i = 0; i < settings->own_count; i++) {
        const ip_address *own = &settings->own[i];
        if (ip_is_v4(own) == ip_is_v4(to) && ip_is_loopback(own) == ip_is_loopback(to))
            return own;
    }
    return NULL;
}

/* Of a sibling with several addresses, prefers one that our own address can reach. */
static bool resolve(const main_settings *settings, const char *name, ip_address *ip)
{
    bool is_found = false;
    for (slice list = known.proxies; list.len > 0;) {
        peerd_sibling entry;
        size_t count;
        ip_address candidate;
        reply_parse_siblings(slice_until(&list, ','), &entry, 1, &count);
        if (count == 0 || strcmp(entry.name, name) != 0 ||
            !ip_parse(slice_of(entry.host), &candidate))
            continue;
        if (!is_found || (!source_for(settings, ip) && source_for(settings, &candidate)))
            *ip = candidate;
        is_found = true;
    }
    return is_found;
}

bool siblings_route(const main_settings *settings, const peerd_sibling *sibling,
                    sibling_route *route)
{
    ip_address ip;
    if (!ip_parse(slice_of(sibling->host), &ip) && !resolve(settings, sibling->name, &ip))
        return false;
    const ip_address *source = source_for(settings, &ip);
    *route = (sibling_route){.to = ip_to_socket(&ip, sibling->port)};
    if (source)
        route->from = ip_to_socket(source, 0);
    return true;
}
