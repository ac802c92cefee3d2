#include "plugin/net/resolver.h"

#include <stdlib.h>

struct resolver {
    uv_loop_t *loop; /* NULL once freed, while the last lookup ends */
    uv_getaddrinfo_t lookup;
    bool is_running;
    bool is_updated;
    uint64_t due_ms;
    resolver_result result;
    char name[];
};

resolver *resolver_new(uv_loop_t *loop, const char *name)
{
    resolver *r = calloc(1, sizeof *r + strlen(name) + 1);
    if (!r)
        return NULL;
    r->loop = loop;
    r->lookup.data = r;
    r->result.name = memcpy(r->name, name, strlen(name) + 1);
    ip_address ip;
    if (!ip_parse(slice_of(name), &ip))
        return r;
    r->due_ms = UINT64_MAX;
    r->is_updated = true;
    if (ip_list_add(&r->result.addresses, &ip))
        return r;
    free(r);
    return NULL;
}

void resolver_free(resolver *r)
{
    if (!r)
        return;
    ip_list_free(&r->result.addresses);
    r->loop = NULL;
    if (r->is_running)
        uv_cancel((uv_req_t *)&r->lookup);
    else
        free(r);
}

static void update_result(resolver *r, int error, const struct addrinfo *found)
{
    ip_list addresses = {0};
    if (!ip_list_add_all(&addresses, found))
        error = UV_ENOMEM;
    if (error) {
        ip_list_free(&addresses);
    } else {
        ip_list_free(&r->result.addresses);
        r->result.addresses = addresses;
    }
    r->result.error = error;
    r->result.no_such_name = error == UV_EAI_NONAME || error == UV_EAI_NODATA;
    r->is_updated = true;
}

static void on_lookup_end(uv_getaddrinfo_t *lookup, int error, struct addrinfo *found)
{
    resolver *r = lookup->data;
    r->is_running = false;
    if (r->loop)
        update_result(r, error, found);
    else
        free(r);
    uv_freeaddrinfo(found);
}

bool resolver_poll(resolver *r, uint64_t interval_ms)
{
    if (!r->is_running && uv_now(r->loop) >= r->due_ms) {
        r->due_ms = uv_now(r->loop) + interval_ms;
        const int error = uv_getaddrinfo(r->loop, &r->lookup, on_lookup_end, r->name, NULL,
                                         &(struct addrinfo){.ai_socktype = SOCK_STREAM});
        r->is_running = !error;
        if (error)
            update_result(r, error, NULL);
    }
    const bool is_updated = r->is_updated;
    r->is_updated = false;
    return is_updated;
}

const resolver_result *resolver_get(const resolver *r)
{
    return &r->result;
}
