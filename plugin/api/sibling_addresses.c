#include "plugin/api/sibling_addresses.h"

enum { REFRESH_MS = 5000 };

static bool resolves(const resolver *r, const char *name)
{
    return r && strcmp(resolver_get(r)->name, name) == 0;
}

/* Returns `count` if there is none. */
static size_t find_resolver(const sibling_addresses *a, const char *name)
{
    size_t i = 0;
    while (i < a->count && !resolves(a->resolvers[i], name))
        i++;
    return i;
}

/* Gives each sibling a resolver. A name that stays keeps its own, and so its last good answer. */
static void follow_siblings(sibling_addresses *a)
{
    const site *where = a->host->site;
    resolver *resolvers[MAX_SIBLINGS];
    for (size_t i = 0; i < where->sibling_count; i++) {
        const char *name = where->siblings[i].proxy.host;
        const size_t old = resolves(a->resolvers[i], name) ? i : find_resolver(a, name);
        if (old < a->count) {
            resolvers[i] = a->resolvers[old];
            a->resolvers[old] = NULL;
        } else {
            resolvers[i] = resolver_new(a->host->loop, name);
        }
    }
    sibling_addresses_free(a);
    for (; a->count < where->sibling_count; a->count++)
        a->resolvers[a->count] = resolvers[a->count];
}

void sibling_addresses_poll(sibling_addresses *a)
{
    follow_siblings(a);
    for (size_t i = 0; i < a->count; i++) {
        if (!a->resolvers[i] || !resolver_poll(a->resolvers[i], REFRESH_MS))
            continue;
        const resolver_result *result = resolver_get(a->resolvers[i]);
        if (result->error)
            log_limited(&a->failure_log, LOG_LEVEL_WARNING,
                        "cannot resolve %s: %s; check the sibling's proxy=", result->name,
                        uv_strerror(result->error));
    }
}

void sibling_addresses_free(sibling_addresses *a)
{
    for (size_t i = 0; i < a->count; i++) {
        resolver_free(a->resolvers[i]);
        a->resolvers[i] = NULL;
    }
    a->count = 0;
}

static ip_list addresses_at(const sibling_addresses *a, size_t i)
{
    return i < a->count && a->resolvers[i] ? resolver_get(a->resolvers[i])->addresses
                                           : (ip_list){0};
}

ip_list sibling_addresses_of(sibling_addresses *a, const char *name)
{
    follow_siblings(a);
    return addresses_at(a, find_resolver(a, name));
}

/* A proxy that listens on 127.0.0.2 sends from 127.0.0.1, unless it binds its own address. */
static bool may_send_from(const ip_address *proxy, const ip_address *source)
{
    const ip_address localhost = ip_localhost(proxy);
    return ip_equal(source, proxy) || (ip_is_loopback(proxy) && ip_equal(source, &localhost));
}

static bool any_may_send_from(ip_list proxy, const ip_address *source)
{
    for (size_t i = 0; i < proxy.count; i++)
        if (may_send_from(&proxy.items[i], source))
            return true;
    return false;
}

bool sibling_addresses_contain(sibling_addresses *a, const ip_address *source)
{
    follow_siblings(a);
    for (size_t i = 0; i < a->count; i++)
        if (any_may_send_from(addresses_at(a, i), source))
            return true;
    return false;
}

bool sibling_addresses_match(sibling_addresses *a, const char *name, const ip_address *source)
{
    return any_may_send_from(sibling_addresses_of(a, name), source);
}
