#include "plugin/nginx/module/siblings.h"

#include "plugin/client/directory.h"

static sibling_directory *known;

void siblings_free(void)
{
    directory_free(known);
    known = NULL;
}

void siblings_update(slice reply)
{
    sibling_directory *fresh = directory_parse(reply);
    if (!fresh)
        return;
    directory_free(known);
    known = fresh;
}

bool siblings_allow(const main_settings *settings, const ip_address *ip)
{
    for (size_t i = 0; i < settings->own_count; i++)
        if (ip_equal(ip, &settings->own[i]))
            return true;
    const ip_address localhost = ip_localhost(ip);
    return ip_equal(ip, &localhost) || directory_lists(known, ip);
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
    size_t count;
    const sibling_address *proxies = directory_find(known, name, &count);
    for (size_t i = 0; i < count; i++)
        if (i == 0 || (!source_for(settings, ip) && source_for(settings, &proxies[i].ip)))
            *ip = proxies[i].ip;
    return count > 0;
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
