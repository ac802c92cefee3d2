#include "peerd/mesh/discovery.h"

#include <stdlib.h>
#include <unistd.h>

struct discovery {
    const mesh_context *mesh; /* NULL once freed, while a lookup is still under way */
    sibling_spec pattern;
    uv_getaddrinfo_t lookup;
    bool looking;
    bool answered;
    bool news;
    uint64_t due_ms;
    ip_address addresses[MAX_SIBLINGS];
    size_t count;
    log_limit complaints;
};

discovery *discovery_new(const mesh_context *context, const sibling_spec *pattern)
{
    discovery *d = calloc(1, sizeof *d);
    if (d) {
        d->mesh = context;
        d->pattern = *pattern;
        d->lookup.data = d;
    }
    return d;
}

void discovery_free(discovery *d)
{
    d->mesh = NULL;
    if (d->looking)
        uv_cancel((uv_req_t *)&d->lookup);
    else
        free(d);
}

sibling_spec *discovery_pattern(discovery *d)
{
    return &d->pattern;
}

/* Only an address of this host can be bound. */
static bool is_local(const struct addrinfo *found)
{
    const int fd = socket(found->ai_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    const bool bound = fd >= 0 && bind(fd, found->ai_addr, found->ai_addrlen) == 0;
    if (fd >= 0)
        close(fd);
    return bound;
}

static bool is_own(const discovery *d, const struct addrinfo *found)
{
    const ip_address ip = ip_of(found->ai_addr);
    const ip_address listening = d->mesh->own_address;
    return sibling_url_endpoint(&d->pattern).port == d->mesh->config->listen.port &&
           (ip_is_wildcard(&listening) ? is_local(found) : ip_equal(&ip, &listening));
}

/* A dual-stack node has two addresses and is one sibling, so keep to our own family if it is there.
 */
static int choose_family(const discovery *d, const struct addrinfo *answer)
{
    const ip_address listening = d->mesh->own_address;
    const int own = ip_is_v4(&listening) ? AF_INET : AF_INET6;
    for (const struct addrinfo *found = answer; found; found = found->ai_next)
        if (found->ai_family == own)
            return own;
    return own == AF_INET ? AF_INET6 : AF_INET;
}

static int compare_addresses(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(ip_address));
}

static void take_answer(discovery *d, int status, const struct addrinfo *answer)
{
    /* A resolver that is down says nothing about who is there, so the last answer stands. */
    const bool conclusive = status == 0 || status == UV_EAI_NONAME || status == UV_EAI_NODATA;
    if (status != 0)
        log_limited(&d->complaints, LOG_LEVEL_WARNING, "sibling-dns %s: %s; %s",
                    d->pattern.proxy.host, uv_strerror(status),
                    conclusive ? "it gives no siblings for now"
                               : "keeping the siblings that it gave");
    d->answered = d->news = true;
    if (!conclusive)
        return;
    const int family = choose_family(d, answer);
    d->count = 0;
    for (; answer && d->count < MAX_SIBLINGS; answer = answer->ai_next)
        if (answer->ai_family == family && !is_own(d, answer))
            d->addresses[d->count++] = ip_of(answer->ai_addr);
    qsort(d->addresses, d->count, sizeof *d->addresses, compare_addresses);
}

static void on_answer(uv_getaddrinfo_t *lookup, int status, struct addrinfo *answer)
{
    discovery *d = lookup->data;
    d->looking = false;
    if (d->mesh)
        take_answer(d, status, answer);
    else
        free(d);
    uv_freeaddrinfo(answer);
}

bool discovery_tick(discovery *d)
{
    uv_loop_t *loop = d->mesh->loop;
    if (!d->looking && uv_now(loop) >= d->due_ms) {
        d->due_ms = uv_now(loop) + (uint64_t)(1000 * d->mesh->config->live.resolve_s);
        const int status = uv_getaddrinfo(loop, &d->lookup, on_answer, d->pattern.proxy.host, NULL,
                                          &(struct addrinfo){.ai_socktype = SOCK_STREAM});
        d->looking = status == 0;
        if (status != 0)
            take_answer(d, status, NULL);
    }
    const bool news = d->news;
    d->news = false;
    return news;
}

bool discovery_has_answered(const discovery *d)
{
    return d->answered;
}

void discovery_list(const discovery *d, sibling_list *siblings)
{
    for (size_t i = 0; i < d->count; i++) {
        const ip_label address = ip_text(&d->addresses[i]);
        sibling_spec spec = d->pattern;
        spec.discovered = true;
        snprintf(spec.proxy.host, sizeof spec.proxy.host, "%s", address.text);
        snprintf(spec.name, sizeof spec.name, "%s%s", address.text[0] == ':' ? "0" : "",
                 address.text);
        for (char *colon = spec.name; (colon = strchr(colon, ':'));)
            *colon = '-';
        sibling_list_add(siblings, &spec, NULL); /* an address that came twice is refused */
    }
}
