#include "peerd/mesh/discovery.h"

#include <stdlib.h>

#include "peerd/config/sibling_dns.h"
#include "plugin/net/resolver.h"

struct discovery {
    const mesh_context *mesh;
    sibling_spec pattern;
    resolver *resolver;
    bool answered;
    sibling_dns_answer answer;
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

bool discovery_tick(discovery *d)
{
    if (!resolver_poll(d->resolver, (uint64_t)(1000 * d->mesh->config->live.resolve_s)))
        return false;
    const resolver_result *result = resolver_get(d->resolver);
    d->answered = true;
    /* A name that does not exist has no siblings. After any other failure, the last answer stands.
     */
    if (result->no_such_name)
        d->answer.count = 0;
    if (result->error == 0)
        sibling_dns_select(&d->pattern, &result->addresses, &d->mesh->own_address,
                           d->mesh->config->listen.port, &d->answer);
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
    sibling_dns_list(&d->pattern, &d->answer, siblings);
}
