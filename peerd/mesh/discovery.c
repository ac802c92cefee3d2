#include "peerd/mesh/discovery.h"

#include <stdlib.h>
#include <unistd.h>

#include "plugin/common/resolver.h"

struct discovery {
    const mesh_context *mesh;
    sibling_spec pattern;
    resolver *resolver;
    bool answered;
    ip_address addresses[MAX_SIBLINGS]; /* sorted, and without this node's */
    size_t count;
    log_limit failure_log;
};

discovery *discovery_new(const mesh_context *context, const sibling_spec *pattern)
{
    discovery *d = malloc(sizeof *d);
    if (!d)
        return NULL;
    *d = (discovery){context, *pattern, resolver_new(context->loop, pattern->proxy.host)};
    if (d->resolver)
        return d;
    free(d);
    return NULL;
}

void discovery_free(discovery *d)
{
    resolver_free(d->resolver);
    free(d);
}

sibling_spec *discovery_pattern(discovery *d)
{
    return &d->pattern;
}

/* Only an address of this host can be bound. */
static bool is_local(const ip_address *ip)
{
    const socket_address address = ip_to_socket(ip, 0);
    const int fd = socket(address.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    const bool bound = bind(fd, &address.any, address.len) == 0;
    close(fd);
    return bound;
}

static bool is_own(const discovery *d, const ip_address *ip)
{
    if (sibling_url_endpoint(&d->pattern).port != d->mesh->config->listen.port)
        return false;
    if (ip_is_wildcard(&d->mesh->own_address))
        return is_local(ip);
    return ip_equal(ip, &d->mesh->own_address);
}

/* A dual-stack node has two addresses but is one sibling. So use one family: ours, if present. */
static bool uses_v4(const discovery *d, const ip_list *found)
{
    const bool own = ip_is_v4(&d->mesh->own_address);
    for (size_t i = 0; i < found->count; i++)
        if (ip_is_v4(&found->items[i]) == own)
            return own;
    return !own;
}

static int compare_addresses(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(ip_address));
}

static void take_addresses(discovery *d, const ip_list *found)
{
    const bool v4 = uses_v4(d, found);
    d->count = 0;
    for (size_t i = 0; i < found->count && d->count < MAX_SIBLINGS; i++)
        if (ip_is_v4(&found->items[i]) == v4 && !is_own(d, &found->items[i]))
            d->addresses[d->count++] = found->items[i];
    qsort(d->addresses, d->count, sizeof *d->addresses, compare_addresses);
}

bool discovery_tick(discovery *d)
{
    if (!resolver_poll(d->resolver, (uint64_t)(1000 * d->mesh->config->live.resolve_s)))
        return false;
    const resolver_result *result = resolver_get(d->resolver);
    d->answered = true;
    /* A name that does not exist has no siblings. After any other failure, the last answer stands.
     */
    if (result->no_such_name)
        d->count = 0;
    if (result->error == 0)
        take_addresses(d, &result->addresses);
    else
        log_limited(&d->failure_log, LOG_LEVEL_WARNING, "sibling-dns %s: %s; %s", result->name,
                    uv_strerror(result->error),
                    result->no_such_name ? "it gives no siblings for now"
                                         : "keeping the siblings that it gave");
    return true;
}

bool discovery_has_answered(const discovery *d)
{
    return d->answered;
}

void discovery_list(const discovery *d, sibling_list *siblings)
{
    for (size_t i = 0; i < d->count; i++) {
        const ip_label address = ip_format(&d->addresses[i]);
        sibling_spec spec = d->pattern;
        spec.discovered = true;
        snprintf(spec.proxy.host, sizeof spec.proxy.host, "%s", address.text);
        snprintf(spec.name, sizeof spec.name, "%s%s", address.text[0] == ':' ? "0" : "",
                 address.text);
        for (char *colon = spec.name; (colon = strchr(colon, ':'));)
            *colon = '-';
        sibling_list_add(siblings, &spec, NULL); /* refused if another name gave the address too */
    }
}
