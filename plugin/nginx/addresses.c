#include "plugin/nginx/addresses.h"

#include <arpa/inet.h>
#include <stdlib.h>

#include "digest/util/log.h"

enum { REFRESH_MS = 5000 };

struct nginx_addresses {
    const plugin_host *host; /* NULL once freed, while the last request ends */
    json_t *known;           /* for each name, an array of addresses */
    size_t next;             /* the sibling whose turn it is */
    uint64_t next_round_ms;
    uv_getaddrinfo_t request;
    char resolving[MAX_HOST_LEN + 1]; /* empty when there is no request */
    log_limit failure_log;
};

typedef struct address {
    int family; /* 0 for text that is no address */
    uint8_t bytes[sizeof(struct in6_addr)];
} address;

static address address_of(const char *text)
{
    address a = {strchr(text, ':') ? AF_INET6 : AF_INET};
    return inet_pton(a.family, text, a.bytes) == 1 ? a : (address){0};
}

static bool is_same(const address *a, const char *text)
{
    const address b = address_of(text);
    return a->family && a->family == b.family && memcmp(a->bytes, b.bytes, sizeof b.bytes) == 0;
}

static bool is_loopback(const address *a)
{
    return a->family == AF_INET ? a->bytes[0] == 127 : is_same(a, "::1");
}

nginx_addresses *nginx_addresses_new(const plugin_host *host)
{
    nginx_addresses *a = calloc(1, sizeof *a);
    if (a) {
        a->host = host;
        a->known = json_object();
        a->request.data = a;
    }
    return a;
}

void nginx_addresses_free(nginx_addresses *a)
{
    if (!a)
        return;
    json_decref(a->known);
    a->host = NULL;
    if (*a->resolving)
        uv_cancel((uv_req_t *)&a->request);
    else
        free(a);
}

static json_t *addresses_in(const struct addrinfo *found)
{
    json_t *list = json_array();
    for (char text[INET6_ADDRSTRLEN]; found; found = found->ai_next)
        if (uv_ip_name(found->ai_addr, text, sizeof text) == 0)
            json_array_append_new(list, json_string(text));
    return list;
}

/* After a failure the last answer stays in use. */
static void on_resolved(uv_getaddrinfo_t *request, int status, struct addrinfo *found)
{
    nginx_addresses *a = request->data;
    if (a->host && status == 0)
        json_object_set_new(a->known, a->resolving, addresses_in(found));
    else if (a->host)
        log_limited(&a->failure_log, LOG_LEVEL_WARNING,
                    "cannot resolve %s: %s; check the sibling's proxy=", a->resolving,
                    uv_strerror(status));
    uv_freeaddrinfo(found);
    *a->resolving = '\0';
    if (!a->host)
        free(a);
}

void nginx_addresses_poll(nginx_addresses *a)
{
    const site *where = a->host->site;
    const uint64_t now_ms = uv_now(a->host->loop);
    if (*a->resolving || now_ms < a->next_round_ms)
        return;
    while (a->next < where->sibling_count) {
        const char *name = where->siblings[a->next++].proxy.host;
        if (!address_of(name).family &&
            uv_getaddrinfo(a->host->loop, &a->request, on_resolved, name, NULL,
                           &(struct addrinfo){.ai_socktype = SOCK_STREAM}) == 0) {
            memcpy(a->resolving, name, sizeof a->resolving);
            return;
        }
    }
    a->next = 0;
    a->next_round_ms = now_ms + REFRESH_MS;
}

bool nginx_addresses_find(const nginx_addresses *a, const endpoint *proxy, const char *like,
                          endpoint *numeric)
{
    *numeric = *proxy;
    const json_t *list = json_object_get(a->known, proxy->host);
    for (size_t i = 0; i < json_array_size(list); i++) {
        const char *text = json_string_value(json_array_get(list, i));
        const bool alike = address_of(text).family == address_of(like).family;
        if (i == 0 || alike)
            snprintf(numeric->host, sizeof numeric->host, "%s", text);
        if (alike)
            break;
    }
    return address_of(numeric->host).family != 0;
}

bool nginx_addresses_admit(const nginx_addresses *a, const char *text)
{
    const site *where = a->host->site;
    const address client = address_of(text);
    bool admitted = is_same(&client, "127.0.0.1") || is_same(&client, "::1");
    for (size_t i = 0; i < where->sibling_count && !admitted; i++) {
        const char *name = where->siblings[i].proxy.host;
        const json_t *list = json_object_get(a->known, name);
        admitted = is_same(&client, name);
        for (size_t j = 0; j < json_array_size(list); j++)
            admitted |= is_same(&client, json_string_value(json_array_get(list, j)));
    }
    return admitted;
}

bool nginx_address_reaches(const char *local, const char *remote)
{
    const address from = address_of(local);
    const address to = address_of(remote);
    return from.family == to.family && !is_same(&from, "0.0.0.0") && !is_same(&from, "::") &&
           is_loopback(&from) == is_loopback(&to);
}
