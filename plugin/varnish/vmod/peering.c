#include "plugin/varnish/vmod/peering.h"

#include <errno.h>
#include <stdlib.h>

#include "plugin/varnish/parse/vcl_id.h"
#include "plugin/varnish/vmod/control.h"

static const vtim_dur backoff_s = 5;
/* A backend that has been unused for this long may be deleted. */
static const vtim_dur idle_s = 600;

/* A backend is made when its sibling is first selected, and again when that has moved. */
typedef struct sibling {
    VLIST_ENTRY(sibling) link;
    VCL_BACKEND backend;
    proxy_address address;
    vtim_dur timeout;
    vtim_mono backoff_until;
    vtim_mono used_at; /* INFINITY if the VCL names it */
    char name[];
} sibling;

enum { KNOWN_VCLS = 64 };

static struct {
    pthread_mutex_t lock;
    VLIST_HEAD(, peering) warm;
    uint64_t ids[KNOWN_VCLS]; /* the latest that were loaded */
    size_t id_count;
} vcls = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* Only the site's own files count, so that an upgrade of Varnish or of the include changes none. */
static uint64_t identify_vcl(const struct vcl *vcl)
{
    const struct VCL_conf *conf = conf_of(vcl);
    uint64_t id = VCL_ID_OF_NOTHING;
    for (size_t i = 0; i < (size_t)conf->nsrc; i++) {
        const slice source = slice_of(conf->srcbody[i]);
        if (strcmp(conf->srcname[i], "<builtin>") != 0 && !slice_starts(source, "# Peering for "))
            id = vcl_id_add(id, source);
    }
    return id;
}

bool peering_knows_vcl(uint64_t vcl_id)
{
    bool knows = false;
    pthread_mutex_lock(&vcls.lock);
    for (size_t i = 0; i < vcls.id_count && i < KNOWN_VCLS; i++)
        knows |= vcls.ids[i] == vcl_id;
    pthread_mutex_unlock(&vcls.lock);
    return knows;
}

void peering_warm(peering *self)
{
    const bool is_known = peering_knows_vcl(self->vcl_id);
    pthread_mutex_lock(&vcls.lock);
    VLIST_INSERT_HEAD(&vcls.warm, self, of_warm);
    if (!is_known)
        vcls.ids[vcls.id_count++ % KNOWN_VCLS] = self->vcl_id;
    pthread_mutex_unlock(&vcls.lock);
}

void peering_cool(peering *self)
{
    pthread_mutex_lock(&vcls.lock);
    VLIST_REMOVE(self, of_warm);
    pthread_mutex_unlock(&vcls.lock);
    acquirer_disconnect(self->acquirer);
}

peering *peering_of_active_vcl(struct vcl **reference)
{
    if (!vcl_active) /* VCL_Refresh() would wait for one */
        return NULL;
    VCL_Refresh(reference);
    pthread_mutex_lock(&vcls.lock);
    peering *self = VLIST_FIRST(&vcls.warm);
    while (self && self->vcl != *reference)
        self = VLIST_NEXT(self, of_warm);
    pthread_mutex_unlock(&vcls.lock);
    return self;
}

peering *peering_new(VRT_CTX, const peering_settings *settings)
{
    const size_t path_size = strlen(settings->socket_path) + 1;
    const size_t listener_size = strlen(settings->listener) + 1;
    peering *self = calloc(1, sizeof *self + path_size + listener_size);
    if (!self) {
        VRT_fail(ctx, "peerd: out of memory");
        return NULL;
    }
    pthread_mutex_init(&self->lock, NULL);
    self->vcl = ctx->vcl;
    self->vcl_id = identify_vcl(ctx->vcl);
    self->loaded_at = VTIM_mono();
    self->settings = *settings;
    self->settings.socket_path = memcpy(self->strings, settings->socket_path, path_size);
    self->settings.listener = memcpy(self->strings + path_size, settings->listener, listener_size);
    self->has_listener = listener_named(settings->listener) != NULL;
    self->acquirer = acquirer_new(self->settings.socket_path, settings->lookup_timeout);
    if (self->acquirer)
        return self;
    VRT_fail(ctx, "peerd: cannot use the socket \"%s\": %s", settings->socket_path,
             VAS_errtxt(errno));
    peering_free(ctx, self);
    return NULL;
}

/* A fetch that uses the backend has a reference of its own. */
static void delete_sibling(VRT_CTX, sibling *s)
{
    VLIST_REMOVE(s, link);
    VRT_delete_backend(ctx, &s->backend);
    free(s);
}

static void delete_siblings_unused_since(VRT_CTX, peering *self, vtim_mono time)
{
    for (sibling *s = VLIST_FIRST(&self->siblings), *next; s; s = next) {
        next = VLIST_NEXT(s, link);
        if (s->used_at <= time)
            delete_sibling(ctx, s);
    }
}

void peering_free(VRT_CTX, peering *self)
{
    delete_siblings_unused_since(ctx, self, INFINITY);
    acquirer_free(self->acquirer);
    pthread_mutex_destroy(&self->lock);
    free(self);
}

/* NULL if there is no address. `room` has vsa_suckaddr_len bytes. */
static const struct suckaddr *to_suckaddr(const ip_address *ip, uint16_t port, void *room)
{
    if (IN6_IS_ADDR_UNSPECIFIED(ip))
        return NULL;
    const socket_address address = ip_to_socket(ip, port);
    return VSA_Build(room, &address.any, address.len);
}

/* Made here, because one declared in VCL could become the site's default backend. */
static VCL_BACKEND make_backend(VRT_CTX, const sibling *s)
{
    /* Replaces the site's default probe, which a sibling would fail. It is healthy from the start.
     */
    static const struct vrt_backend_probe never_again = {.magic = VRT_BACKEND_PROBE_MAGIC,
                                                         .interval = 1e9,
                                                         .window = 8,
                                                         .threshold = 1,
                                                         .initial = 1};
    char vcl_name[128];
    snprintf(vcl_name, sizeof vcl_name, "peerd_%s", s->name);
    struct sockaddr_storage room[2];
    assert(vsa_suckaddr_len <= sizeof room[0]);
    const struct vrt_endpoint where = {
        .magic = VRT_ENDPOINT_MAGIC,
        .ipv4 = to_suckaddr(&s->address.v4, s->address.port, &room[0]),
        .ipv6 = to_suckaddr(&s->address.v6, s->address.port, &room[1])};
    struct vrt_backend settings;
    VRT_BACKEND_INIT(&settings);
    settings.endpoint = &where;
    settings.vcl_name = vcl_name;
    settings.hosthdr = s->name;
    settings.connect_timeout = s->timeout;
    settings.first_byte_timeout = s->timeout;
    settings.between_bytes_timeout = s->timeout;
    settings.probe = VCL_DefaultProbe(ctx->vcl) ? &never_again : NULL;
    return where.ipv4 || where.ipv6 ? new_backend(ctx, &settings) : NULL;
}

static sibling *add_sibling(VRT_CTX, peering *self, const char *name, const proxy_address *address,
                            vtim_dur timeout)
{
    sibling *s = calloc(1, sizeof *s + strlen(name) + 1);
    if (!s)
        return NULL;
    memcpy(s->name, name, strlen(name) + 1);
    s->address = *address;
    s->timeout = timeout;
    s->backend = make_backend(ctx, s);
    if (!s->backend) {
        free(s);
        return NULL;
    }
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misses that VLIST_REMOVE updates the head
    VLIST_INSERT_HEAD(&self->siblings, s, link);
    return s;
}

void peering_add(VRT_CTX, peering *self, const char *name, const char *host, uint16_t port,
                 vtim_dur timeout)
{
    self->settings.sibling_timeout = timeout;
    ip_list found = {0};
    const int error = ip_list_resolve(&found, host);
    proxy_address address = {.port = port};
    for (size_t i = 0; i < found.count; i++)
        proxy_address_add(&address, &found.items[i]);
    ip_list_free(&found);
    if (error) { /* no reason to keep the site from starting */
        fprintf(stderr, "vmod peerd: no address for %s: %s: %s\n", name, host, gai_strerror(error));
        return;
    }
    sibling *s = add_sibling(ctx, self, name, &address, timeout);
    if (s)
        s->used_at = INFINITY;
    else
        VRT_fail(ctx, "peerd: cannot make a backend for the sibling %s", name);
}

static sibling *find_sibling(const peering *self, const char *name)
{
    sibling *s = VLIST_FIRST(&self->siblings);
    while (s && strcmp(s->name, name) != 0)
        s = VLIST_NEXT(s, link);
    return s;
}

static bool find_address(const peerd_sibling *selected, proxy_address *address)
{
    ip_address ip;
    if (!ip_parse(slice_of(selected->host), &ip))
        return control_find_address(selected->name, address);
    *address = (proxy_address){.port = selected->port};
    proxy_address_add(address, &ip);
    return true;
}

static bool is_same_address(const proxy_address *a, const proxy_address *b)
{
    return a->port == b->port && ip_equal(&a->v4, &b->v4) && ip_equal(&a->v6, &b->v6);
}

/* Without an address from peerd, the last one that was known holds. */
static sibling *find_or_add_sibling(VRT_CTX, peering *self, const peerd_sibling *selected)
{
    sibling *s = find_sibling(self, selected->name);
    proxy_address address;
    if (!find_address(selected, &address))
        return s;
    if (s && is_same_address(&s->address, &address))
        return s;
    if (s)
        delete_sibling(ctx, s);
    delete_siblings_unused_since(ctx, self, VTIM_mono() - idle_s);
    return add_sibling(ctx, self, selected->name, &address, self->settings.sibling_timeout);
}

counter peering_use(VRT_CTX, peering *self, const peerd_sibling *selected, vtim_dur *timeout)
{
    const vtim_mono now = VTIM_mono();
    pthread_mutex_lock(&self->lock);
    sibling *s = find_or_add_sibling(ctx, self, selected);
    counter reason = COUNT_UNRESOLVED;
    if (s) {
        s->used_at = fmax(s->used_at, now);
        reason = now < s->backoff_until ? COUNT_TIMEOUT : NO_REASON;
    }
    if (reason == NO_REASON) {
        VRT_l_bereq_backend(ctx, s->backend);
        *timeout = s->timeout;
    }
    pthread_mutex_unlock(&self->lock);
    return reason;
}

void peering_back_off(peering *self, const char *name)
{
    pthread_mutex_lock(&self->lock);
    sibling *s = find_sibling(self, name);
    if (s)
        s->backoff_until = VTIM_mono() + backoff_s;
    pthread_mutex_unlock(&self->lock);
}
