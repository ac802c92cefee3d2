#include "plugin/nginx/by_config/access.h"

#include "plugin/api/finding.h"
#include "plugin/client/proof.h"

enum { PROBE_EVERY_MS = 1000, PROBE_TIMEOUT_MS = 5000, HAS_CREDENTIAL = 204, NOT_CACHED = 504 };

#define WRITE_AGAIN "write the config again, so that only root can read it, and reload nginx"

static bool has_secret(const nginx_access *a)
{
    return a->host->site->credential_count > 0;
}

static void declare(nginx_access *a)
{
    const unsigned features = has_secret(a) && !a->lacks_credential ? PEERD_PROOFS : 0;
    if (!a->has_declared || features != a->features)
        a->host->declare_proxy(a->host->node, PEERD_NGINX, features);
    a->has_declared = true;
    a->features = features;
}

static void on_probed(void *access, unsigned status, int error)
{
    (void)error;
    nginx_access *a = access;
    a->probe = NULL;
    if (status == HAS_CREDENTIAL || status == NOT_CACHED)
        a->lacks_credential = status == NOT_CACHED;
    declare(a);
}

/* nginx itself is asked, since a miss without a credential could come from any local user. */
static void start_probe(nginx_access *a)
{
    const endpoint *router = &a->settings->router;
    ip_address ip;
    if (!ip_parse(slice_of(router->host), &ip))
        ip_parse(slice_of("127.0.0.1"), &ip);
    a->probe =
        http_fetch_start(a->host->loop, &(http_fetch_options){.from = ip,
                                                              .to = ip,
                                                              .port = (uint16_t)(router->port + 1),
                                                              .path = NGINX_PROBE_PATH,
                                                              .idle_timeout_ms = PROBE_TIMEOUT_MS,
                                                              .on_end = on_probed,
                                                              .context = a});
}

void nginx_access_poll(nginx_access *a)
{
    const uint64_t now_ms = uv_now(a->host->loop);
    declare(a);
    if (!has_secret(a) || a->probe || now_ms < a->next_probe_ms)
        return;
    a->next_probe_ms = now_ms + PROBE_EVERY_MS;
    start_probe(a);
}

void nginx_access_stop(nginx_access *a)
{
    http_fetch_cancel(a->probe);
}

void nginx_access_diagnose(const nginx_access *a, json_t *findings)
{
    if (has_secret(a) && a->lacks_credential)
        plugin_warning(findings, "nginx proofs", WRITE_AGAIN,
                       "its config sends none, so any user of this host can read the siblings' "
                       "objects");
    else if (has_secret(a))
        plugin_finding(findings, "nginx proofs", a->is_mismatched ? WRITE_AGAIN : NULL, "%s",
                       a->is_mismatched ? "its config is from another secret, so it asks no sibling"
                                        : "it sends them to siblings, and requires them");
}

slice nginx_take_credential(slice *key)
{
    if (!slice_starts(*key, NGINX_CREDENTIAL_LABEL))
        return slice_of("");
    return slice_from(slice_until(key, ';'), strlen(NGINX_CREDENTIAL_LABEL));
}

bool nginx_access_may_ask(nginx_access *a, slice credential, bool *with_proof)
{
    const site *where = a->host->site;
    *with_proof = false;
    for (size_t i = 0; i < where->credential_count; i++)
        *with_proof |= proof_lists_meet(slice_of(where->credentials[i].local), credential);
    if (credential.len > 0)
        a->is_mismatched = !*with_proof;
    return *with_proof || !has_secret(a) || a->lacks_credential;
}

/* Without a secret, the port is open to the siblings' proxies and to this host. */
static bool is_listed(const nginx_access *a, slice client, const ip_address *ip)
{
    const ip_address localhost = ip_localhost(ip);
    return slice_is(client, nginx_sibling_listen(a->host->site, a->settings).host) ||
           ip_equal(ip, &localhost) || sibling_addresses_contain(a->addresses, ip);
}

admission_grounds nginx_access_admit(const nginx_access *a, slice client, slice proof,
                                     const cd_key *key)
{
    admission_request request = {.proof = proof, .keys = key, .key_count = key != NULL};
    if (!ip_parse(client, &request.from))
        return ADMIT_NONE;
    if (has_secret(a))
        return a->host->admit(a->host->node, &request);
    return is_listed(a, client, &request.from) ? ADMIT_ADDRESS : ADMIT_NONE;
}
