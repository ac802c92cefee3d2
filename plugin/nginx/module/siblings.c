#include "plugin/nginx/module/siblings.h"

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

static bool is_own(const main_settings *settings, const ip_address *ip)
{
    for (size_t i = 0; i < settings->own_count; i++)
        if (ip_equal(ip, &settings->own[i]))
            return true;
    const ip_address localhost = ip_localhost(ip);
    return ip_equal(ip, &localhost);
}

admission_grounds siblings_admit(const ngx_http_request_t *r, const cd_key *key)
{
    const struct sockaddr *client = r->connection->sockaddr;
    const admission_request request = {
        .from = client->sa_family == AF_UNIX ? in6addr_loopback : ip_from_socket(client),
        .proof = request_value(r, "Peerd-Proof"),
        .keys = key,
        .key_count = 1};
    const admission_grounds grounds = directory_admit(known, &request);
    const bool is_local = !directory_has_secret(known) && is_own(settings_of(r), &request.from);
    return grounds == ADMIT_NONE && is_local ? ADMIT_ADDRESS : grounds;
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

bool siblings_route(const main_settings *settings, const peerd_offer *offer, sibling_route *route)
{
    const peerd_sibling *sibling = &offer->sibling;
    ip_address ip;
    if (!ip_parse(slice_of(sibling->host), &ip) && !resolve(settings, sibling->name, &ip))
        return false;
    const ip_address *source = source_for(settings, &ip);
    *route = (sibling_route){.to = ip_to_socket(&ip, sibling->port),
                             .tls = offer->features & PEERD_TLS ? settings->tls_client : NULL,
                             .host = offer->tls_name[0] ? offer->tls_name : sibling->host};
    route->label_len =
        ngx_sock_ntop(&route->to.any, route->to.len, route->label, sizeof route->label, 1);
    if (source)
        route->from = ip_to_socket(source, 0);
    return true;
}
