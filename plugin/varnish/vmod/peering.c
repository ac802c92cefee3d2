#include "plugin/varnish/vmod/peering.h"

#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>

enum { MAX_SELECTED = 8 };

peering *peering_new(VRT_CTX, const char *socket_path, const char *listener, vtim_dur timeout)
{
    peering *self = calloc(1, sizeof *self);
    if (!self) {
        VRT_fail(ctx, "peerd: out of memory");
        return NULL;
    }
    for (size_t i = 0; i < POOL_SIZE; i++)
        pthread_mutex_init(&self->pool[i].lock, NULL);
    self->timeout = timeout;
    self->socket_path = strdup(socket_path);
    self->listener = strdup(listener);
    self->pool[0].client = peerd_client_new(socket_path); /* now, to check the path */
    if (self->socket_path && self->listener && self->pool[0].client)
        return self;
    VRT_fail(ctx, "peerd: cannot use the socket \"%s\": %s", socket_path, VAS_errtxt(errno));
    peering_free(ctx, self);
    return NULL;
}

void peering_free(VRT_CTX, peering *self)
{
    peering_disconnect(self);
    for (size_t i = 0; i < POOL_SIZE; i++)
        pthread_mutex_destroy(&self->pool[i].lock);
    for (sibling *s; (s = VSLIST_FIRST(&self->siblings));) {
        VSLIST_REMOVE_HEAD(&self->siblings, link);
        VRT_delete_backend(ctx, &s->backend);
        free(s);
    }
    free(self->socket_path);
    free(self->listener);
    free(self);
}

static struct suckaddr *first_address(const struct addrinfo *list, int family)
{
    while (list && list->ai_family != family)
        list = list->ai_next;
    return list ? VSA_Malloc(list->ai_addr, list->ai_addrlen) : NULL;
}

/* Made here, because one declared in VCL could become the site's default backend. */
static VCL_BACKEND new_backend(VRT_CTX, const char *name, const struct addrinfo *addresses,
                               vtim_dur timeout)
{
    char vcl_name[128];
    snprintf(vcl_name, sizeof vcl_name, "peerd_%s", name);
    struct suckaddr *ipv4 = first_address(addresses, AF_INET);
    struct suckaddr *ipv6 = first_address(addresses, AF_INET6);
    const struct vrt_endpoint where = {.magic = VRT_ENDPOINT_MAGIC, .ipv4 = ipv4, .ipv6 = ipv6};
    const struct vrt_backend settings = {.magic = VRT_BACKEND_MAGIC,
                                         .endpoint = &where,
                                         .vcl_name = vcl_name,
                                         .hosthdr = name,
                                         .connect_timeout = timeout,
                                         .first_byte_timeout = timeout,
                                         .between_bytes_timeout = timeout};
    VCL_BACKEND backend = ipv4 || ipv6 ? VRT_new_backend(ctx, &settings) : NULL;
    free(ipv4);
    free(ipv6);
    return backend;
}

void peering_add(VRT_CTX, peering *self, const char *name, const char *host, uint16_t port,
                 vtim_dur timeout)
{
    char service[sizeof "65535"];
    snprintf(service, sizeof service, "%u", port);
    struct addrinfo *addresses;
    const int error =
        getaddrinfo(host, service, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &addresses);
    if (error) { /* no reason to keep the site from starting */
        fprintf(stderr, "vmod peerd: %s is left out until the next reload: %s: %s\n", name, host,
                gai_strerror(error));
        return;
    }
    sibling *s = calloc(1, sizeof *s + strlen(name) + 1);
    if (s)
        s->backend = new_backend(ctx, name, addresses, timeout);
    if (s && s->backend) {
        memcpy(s->name, name, strlen(name) + 1);
        s->timeout = timeout;
        VSLIST_INSERT_HEAD(&self->siblings, s, link);
    } else {
        VRT_fail(ctx, "peerd: cannot make a backend for the sibling %s", name);
        free(s);
    }
    freeaddrinfo(addresses);
}

/* NULL if no slot becomes free by the deadline. */
static pool_slot *lock_slot(peering *self, vtim_mono deadline)
{
    for (size_t i = 0; i < POOL_SIZE; i++)
        if (pthread_mutex_trylock(&self->pool[i].lock) == 0)
            return &self->pool[i];
    pool_slot *slot = &self->pool[self->waiters++ % POOL_SIZE];
    const struct timespec until = VTIM_timespec(deadline);
    return pthread_mutex_clocklock(&slot->lock, CLOCK_MONOTONIC, &until) == 0 ? slot : NULL;
}

static size_t ask_peerd(peering *self, const char *url, peerd_sibling selected[MAX_SELECTED])
{
    const vtim_mono deadline = VTIM_mono() + self->timeout;
    pool_slot *slot = lock_slot(self, deadline);
    if (!slot)
        return 0;
    size_t count = 0;
    const unsigned left_ms = (unsigned)fmax(0, round(1000 * (deadline - VTIM_mono())));
    if (!slot->client)
        slot->client = peerd_client_new(self->socket_path);
    if (slot->client)
        peerd_lookup(slot->client, url, left_ms, selected, MAX_SELECTED, &count);
    pthread_mutex_unlock(&slot->lock);
    return count;
}

size_t peering_lookup(peering *self, const char *url, sibling *found[MAX_CANDIDATES])
{
    if (VSLIST_EMPTY(&self->siblings))
        return 0;
    peerd_sibling selected[MAX_SELECTED];
    const size_t selected_count = ask_peerd(self, url, selected);
    size_t count = 0;
    for (size_t i = 0; i < selected_count && count < MAX_CANDIDATES; i++) {
        sibling *s = VSLIST_FIRST(&self->siblings);
        while (s && strcmp(s->name, selected[i].name) != 0)
            s = VSLIST_NEXT(s, link);
        if (s && s->backoff_until <= VTIM_mono())
            found[count++] = s;
    }
    return count;
}

void peering_disconnect(peering *self)
{
    for (pool_slot *slot = self->pool; slot < self->pool + POOL_SIZE; slot++) {
        pthread_mutex_lock(&slot->lock);
        peerd_client_free(slot->client);
        slot->client = NULL;
        pthread_mutex_unlock(&slot->lock);
    }
}
