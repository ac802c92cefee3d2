#include "peerd/ctl/setup/ports.h"

#include <errno.h>
#include <unistd.h>

#include "peerd/config/sibling_dns.h"
#include "plugin/net/fetcher.h"

enum { PORT_STEP = 100, PROBE_TIMEOUT_MS = 1000, MAX_PROBED = 8 };

/* What is known of one of the three ports. Each number may be 0. */
typedef struct port_need {
    const char *purpose;
    int socket_type;
    uint16_t required; /* by the operator, or by the proxy's configuration */
    uint16_t wanted;   /* by the siblings */
    uint16_t in_use;   /* for this very purpose */
    uint16_t standard;
    const port_set *usable; /* may be NULL */
} port_need;

static bool can_bind(const char *wildcard, uint16_t port, int socket_type)
{
    ip_address ip;
    ip_parse(slice_of(wildcard), &ip);
    const socket_address address = ip_to_socket(&ip, port);
    const int fd = socket(address.any.sa_family, socket_type | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return true;
    const int reuses = socket_type == SOCK_STREAM;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &reuses, sizeof reuses);
    const bool is_taken = bind(fd, &address.any, address.len) != 0 && errno == EADDRINUSE;
    close(fd);
    return !is_taken;
}

bool port_is_free(uint16_t port, int socket_type)
{
    return can_bind("0.0.0.0", port, socket_type) && can_bind("::", port, socket_type);
}

/* The setting is PORT or HOST:PORT. */
static uint16_t port_of(const setting *s)
{
    uint16_t port = 0;
    if (s)
        port_parse(slice_of(strchr(s->value, ':') ? strrchr(s->value, ':') + 1 : s->value), &port,
                   NULL);
    return port;
}

static const setting *find(const setting_list *settings, const char *key)
{
    return key ? settings_find(settings, key) : NULL;
}

static uint16_t first_of(uint16_t port, uint16_t otherwise)
{
    return port ? port : otherwise;
}

node_ports ports_in_use(const setting_list *settings, const found_proxy *proxy)
{
    const node_ports *current = &proxy->site.current;
    return (node_ports){port_of(find(settings, "listen")),
                        first_of(current->proxy, port_of(find(settings, proxy->kind->port_key))),
                        first_of(current->icp, port_of(find(settings, proxy->kind->icp_key)))};
}

static uint16_t given_port(const setting_list *settings, const char *key)
{
    const setting *s = find(settings, key);
    return s && s->source != FROM_SETUP ? port_of(s) : 0;
}

static bool is_available(const port_need *need, uint16_t port, const port_set *taken)
{
    if (port == need->in_use || (need->usable && port_set_has(need->usable, port)))
        return true;
    if (need->socket_type == SOCK_STREAM && port_set_has(taken, port))
        return false;
    return port_is_free(port, need->socket_type);
}

/* Like hosts pick like ports, so the same first command works on each. */
static bool choose(const port_need *need, const port_set *taken, uint16_t *port, cd_error *err)
{
    *port =
        first_of(need->required, first_of(need->wanted, first_of(need->in_use, need->standard)));
    if (is_available(need, *port, taken))
        return true;
    if (need->required)
        return CD_FAIL(err, CD_INVALID, "port %u, for %s, is taken; give another", *port,
                       need->purpose);
    const uint16_t first_choice = *port;
    *port = first_of(need->in_use, need->standard);
    while (!is_available(need, *port, taken)) {
        if (*port > UINT16_MAX - PORT_STEP)
            return CD_FAIL(err, CD_IO, "found no free port for %s", need->purpose);
        *port += PORT_STEP;
    }
    printf("Port %u is taken, so %s gets port %u.\n", first_choice, need->purpose, *port);
    return true;
}

static node_ports ports_of(const sibling_spec *spec)
{
    return (node_ports){sibling_url_endpoint(spec).port, spec->proxy.port, spec->icp_port};
}

/* The address that the settings listen on, or else a wildcard. */
static ip_address listening_address(const setting_list *settings)
{
    const setting *listen = settings_find(settings, "listen");
    endpoint where = {"0.0.0.0"};
    if (listen)
        endpoint_parse(slice_of(listen->value), 0, &where, NULL);
    ip_address ip = {0};
    endpoint_resolve(&where, &ip, NULL);
    return ip;
}

static bool is_this_node(const setting_list *settings, const sibling_spec *spec)
{
    const endpoint url = sibling_url_endpoint(spec);
    const uint16_t given = given_port(settings, "listen");
    if (spec->foreign || (given && given != url.port))
        return false;
    const ip_address listening = listening_address(settings);
    ip_list found = {0};
    ip_list_resolve(&found, url.host);
    bool is_own = false;
    for (size_t i = 0; i < found.count; i++)
        is_own |= is_own_address(&found.items[i], &listening);
    ip_list_free(&found);
    return is_own;
}

/* What the siblings' settings say of this node. */
typedef struct expectation {
    node_ports ports;
    bool is_by_dns;
    bool is_v6_only;
    size_t index; /* of the `sibling-dns` */
    sibling_spec pattern;
} expectation;

static bool has_only_v6(const char *host)
{
    ip_list found = {0};
    ip_list_resolve(&found, host);
    bool only_v6 = found.count > 0;
    for (size_t i = 0; i < found.count; i++)
        only_v6 &= !ip_is_v4(&found.items[i]);
    ip_list_free(&found);
    return only_v6;
}

static expectation read_siblings(setting_list *settings, endpoint *own_host)
{
    expectation e = {0};
    for (size_t i = 0; i < settings->count; i++) {
        sibling_spec spec;
        if (!setting_to_sibling(&settings->items[i], &spec))
            continue;
        e.is_v6_only |= has_only_v6(sibling_url_endpoint(&spec).host);
        if (!*spec.name && !e.is_by_dns) {
            e = (expectation){ports_of(&spec), true, e.is_v6_only, i, spec};
        } else if (*spec.name && is_this_node(settings, &spec)) {
            e.ports = e.is_by_dns ? e.ports : ports_of(&spec);
            *own_host = sibling_url_endpoint(&spec);
            settings_remove(settings, i);
            settings_suggest(settings, "name", spec.name);
        }
    }
    return e;
}

/* With a `path`, it must answer with 200. Without, it must take a connection. */
static bool answers(const ip_address *ip, uint16_t port, const char *path)
{
    endpoint where = {.port = port};
    snprintf(where.host, sizeof where.host, "%s", ip_format(ip).text);
    char url[sizeof(endpoint_label) + 64];
    snprintf(url, sizeof url, "http://%s%s", endpoint_text(&where).text, path ? path : "/");
    CURL *curl = fetcher_new_transfer();
    if (!curl)
        return false;
    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)PROBE_TIMEOUT_MS);
    curl_easy_setopt(curl, path ? CURLOPT_NOBODY : CURLOPT_CONNECT_ONLY, 1L);
    long status = 0;
    const CURLcode result = curl_easy_perform(curl);
    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
    curl_easy_cleanup(curl);
    return result == CURLE_OK && (!path || status == 200);
}

/* A running sibling shows that the mesh has settled its ports, except for ICP, which is unseen. */
static bool check_mesh_allows(const setting_list *settings, const expectation *e, node_ports chosen,
                              cd_error *err)
{
    const ip_address listening = listening_address(settings);
    ip_list found = {0};
    ip_list_resolve(&found, e->pattern.proxy.host);
    sibling_dns_answer others;
    sibling_dns_select(&e->pattern, &found, &listening, e->ports.peerd, &others);
    ip_list_free(&found);
    const char *health = slice_starts(slice_of(e->pattern.url), "https") ? NULL : "/healthz";
    for (size_t i = 0; i < others.count && i < MAX_PROBED; i++) {
        const ip_address *ip = &others.addresses[i];
        if (!answers(ip, e->ports.peerd, health))
            continue;
        uint16_t missing = 0;
        if (chosen.peerd != e->ports.peerd)
            missing = e->ports.peerd;
        else if (chosen.proxy != e->ports.proxy && !answers(ip, chosen.proxy, NULL))
            missing = e->ports.proxy;
        if (missing)
            return CD_FAIL(
                err, CD_INVALID,
                "the nodes of %s must all use the same ports, and %s is already running "
                "with port %u, which this node cannot use; free it here, or run setup on "
                "every node with other ports in --sibling-dns",
                e->pattern.proxy.host, ip_format(ip).text, missing);
    }
    return true;
}

void ports_put_sibling(cd_buf *out, bool has_tls, const char *host, node_ports ports)
{
    endpoint where = {.port = ports.peerd};
    snprintf(where.host, sizeof where.host, "%s", host);
    cd_buf_printf(out, "%s://%s", has_tls ? "https" : "http", endpoint_text(&where).text);
    if (ports.proxy != DEFAULT_PROXY_PORT)
        cd_buf_printf(out, ",proxy=%u", ports.proxy);
    if (ports.icp != DEFAULT_ICP_PORT)
        cd_buf_printf(out, ",icp=%u", ports.icp);
}

static bool update_dns_setting(setting_list *settings, const expectation *e, node_ports chosen,
                               cd_error *err)
{
    if (!e->is_by_dns || memcmp(&chosen, &e->ports, sizeof chosen) == 0)
        return true;
    if (!check_mesh_allows(settings, e, chosen, err))
        return false;
    cd_buf value = {0};
    ports_put_sibling(&value, slice_starts(slice_of(e->pattern.url), "https"),
                      e->pattern.proxy.host, chosen);
    if (strstr(settings->items[e->index].value, "cost"))
        cd_buf_printf(&value, ",cost=%g", e->pattern.cost);
    if (e->pattern.has_plain_proxy)
        cd_buf_puts(&value, ",tls=no");
    settings->failed |= value.failed;
    settings_set(settings, "sibling-dns", buf_text(&value).at, FROM_SETUP);
    cd_buf_free(&value);
    return true;
}

static void set_port(setting_list *settings, const char *key, uint16_t port)
{
    char value[sizeof "65535"];
    snprintf(value, sizeof value, "%u", port);
    if (key && port_of(find(settings, key)) != port)
        settings_set(settings, key, value, FROM_SETUP);
}

bool find_source_address(const endpoint *peer, ip_address *ip)
{
    if (!endpoint_resolve(peer, ip, NULL))
        return false;
    socket_address address = ip_to_socket(ip, peer->port);
    const int fd = socket(address.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool ok = connect(fd, &address.any, address.len) == 0;
    if (ok)
        ok = getsockname(fd, &address.any, &address.len) == 0;
    close(fd);
    *ip = ip_from_socket(&address.any);
    return ok;
}

/* Towards a sibling; while none resolves, towards any other network; or else loopback. */
static ip_address address_for_siblings(const setting_list *settings, bool is_v6)
{
    ip_address ip;
    for (size_t i = 0; i < settings->count; i++) {
        sibling_spec spec;
        if (setting_to_sibling(&settings->items[i], &spec) && find_source_address(&spec.proxy, &ip))
            return ip;
    }
    const endpoint elsewhere[] = {{"198.51.100.1", 1}, {"2001:db8::1", 1}};
    if (!find_source_address(&elsewhere[is_v6], &ip))
        ip_parse(slice_of(is_v6 ? "::1" : "127.0.0.1"), &ip);
    return ip;
}

/* On peerd's address, but on all of them only if the proxy's own clients may use all. */
static void set_address(setting_list *settings, const found_proxy *proxy, endpoint where,
                        uint16_t port)
{
    const char *key = proxy->kind->port_key;
    const setting *old = find(settings, key);
    if (port_of(old) == port && old->source != FROM_SETUP)
        return;
    ip_address ip;
    if (proxy->site.is_on_some_addresses && ip_parse(slice_of(where.host), &ip) &&
        ip_is_wildcard(&ip)) {
        ip = address_for_siblings(settings, !ip_is_v4(&ip));
        snprintf(where.host, sizeof where.host, "%s", ip_format(&ip).text);
        printf("%s does not listen on all addresses, so its port for siblings is on %s alone; "
               "--%s chooses another.\n",
               proxy->kind->title, where.host, key);
    }
    where.port = port;
    if (!old || strcmp(old->value, endpoint_text(&where).text) != 0)
        settings_set(settings, key, endpoint_text(&where).text, FROM_SETUP);
}

static void update_settings(setting_list *settings, const found_proxy *proxy, const expectation *e,
                            node_ports chosen)
{
    const setting *listen = settings_find(settings, "listen");
    endpoint where = {.port = chosen.peerd};
    snprintf(where.host, sizeof where.host, "%s", e->is_v6_only ? "::" : "0.0.0.0");
    if (listen)
        endpoint_parse(slice_of(listen->value), 0, &where, NULL);
    where.port = chosen.peerd;
    if (port_of(listen) != chosen.peerd)
        settings_set(settings, "listen", endpoint_text(&where).text, FROM_SETUP);

    set_port(settings, proxy->kind->icp_key, chosen.icp);
    const setting *opened = find(settings, proxy->kind->port_key);
    if (proxy->kind->port_has_host)
        set_address(settings, proxy, where, chosen.proxy);
    else if (!port_set_has(&proxy->site.usable, chosen.proxy))
        set_port(settings, proxy->kind->port_key, chosen.proxy);
    else if (opened)
        settings_remove(settings, (size_t)(opened - settings->items));
}

bool ports_choose(setting_list *settings, const found_proxy *proxy, node_ports in_use,
                  node_ports *chosen, endpoint *own_host, cd_error *err)
{
    const expectation e = read_siblings(settings, own_host);
    const proxy_site *surveyed = &proxy->site;
    const port_need for_proxy = {
        "the proxy's port for siblings",
        SOCK_STREAM,
        first_of(surveyed->required.proxy, given_port(settings, proxy->kind->port_key)),
        e.ports.proxy,
        in_use.proxy,
        DEFAULT_PROXY_PORT,
        &surveyed->usable};
    const port_need for_peerd = {"peerd",       SOCK_STREAM,  given_port(settings, "listen"),
                                 e.ports.peerd, in_use.peerd, DEFAULT_PEERD_PORT};
    const port_need for_icp = {
        "ICP",
        SOCK_DGRAM,
        first_of(surveyed->required.icp, given_port(settings, proxy->kind->icp_key)),
        e.ports.icp,
        in_use.icp,
        DEFAULT_ICP_PORT};

    port_set taken = surveyed->ports;
    chosen->icp = first_of(e.ports.icp, DEFAULT_ICP_PORT);
    if (!choose(&for_proxy, &taken, &chosen->proxy, err))
        return false;
    port_set_add(&taken, chosen->proxy);
    if (!choose(&for_peerd, &taken, &chosen->peerd, err))
        return false;
    if (proxy->kind->icp_key) {
        if (!choose(&for_icp, &taken, &chosen->icp, err))
            return false;
    }
    if (!update_dns_setting(settings, &e, *chosen, err))
        return false;
    update_settings(settings, proxy, &e, *chosen);
    return true;
}

bool ports_choose_tls(setting_list *settings, const found_proxy *proxy, bool is_new, cd_error *err)
{
    const setting *certificate = settings_find(settings, "tls-cert");
    const char *key = certificate && proxy->kind->tls_port_key ? proxy->kind->tls_port_key() : NULL;
    if (!key)
        return true;
    if (!find(settings, key) && (is_new || certificate->source == FROM_FLAG))
        set_port(settings, key, DEFAULT_TLS_PORT);
    const uint16_t port = port_of(find(settings, key));
    if (!port || port == proxy->site.current_tls_port ||
        (!port_set_has(&proxy->site.ports, port) && port_is_free(port, SOCK_STREAM)))
        return true;
    return CD_FAIL(err, CD_INVALID, "port %u, for TLS, is taken; give every node another --%s",
                   port, key);
}
