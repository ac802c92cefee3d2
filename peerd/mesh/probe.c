#include "peerd/mesh/probe.h"

/* An address that no host has (RFC 5737). Squid's stock rules would wait for DNS to resolve a name.
 */
#define PROBE_HOST "203.0.113.1"

enum { TIMEOUT_MS = 2000, FORBIDDEN = 403, PROXY_AUTHENTICATE = 407, GATEWAY_TIMEOUT = 504 };

static bool prepare(void *owner)
{
    static char host_line[] = "Host: " PROBE_HOST;
    static char only_if_cached[] = "Cache-Control: only-if-cached";
    static struct curl_slist host = {host_line};
    static struct curl_slist headers = {only_if_cached, &host};
    const probe *p = owner;
    CURL *curl = p->transfer.curl;
    char url[sizeof(endpoint_label) + sizeof "https:///"];
    snprintf(url, sizeof url, "%s://%s/", p->profile->features & PEERD_TLS ? "https" : "http",
             endpoint_text(&p->transfer.spec->proxy).text);
    /* It goes to proxy= as a stranger would, and takes only a status from there. */
    curl_easy_setopt(curl, CURLOPT_CONNECT_TO, NULL);
    curl_easy_setopt(curl, CURLOPT_SSL_VERIFYHOST, 0L);
    curl_easy_setopt(curl, CURLOPT_REQUEST_TARGET, "http://" PROBE_HOST "/");
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, &headers);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)TIMEOUT_MS);
    curl_easy_setopt(curl, CURLOPT_FORBID_REUSE, 1L);
    return curl_easy_setopt(curl, CURLOPT_URL, url) == CURLE_OK;
}

static bool receive(void *owner, slice bytes)
{
    (void)owner, (void)bytes;
    return true;
}

static bool finish(void *owner, long status, uint64_t *pause_ms)
{
    (void)owner, (void)status;
    *pause_ms = 0;
    return true;
}

/* However the request ended, it is not repeated. */
static void disconnected(void *owner)
{
    probe *p = owner;
    p->pending = false;
}

static const transfer_handler handler = {prepare, receive, finish, disconnected};

void probe_init(probe *p, const mesh_context *context, const sibling_spec *spec,
                const node_profile *profile)
{
    *p = (probe){.profile = profile};
    transfer_init(&p->transfer, context, spec, &handler, p);
}

void probe_free(probe *p)
{
    transfer_reset(&p->transfer);
}

void probe_begin(probe *p)
{
    transfer_reset(&p->transfer);
    p->pending = true;
}

void probe_tick(probe *p)
{
    if (p->pending)
        transfer_tick(&p->transfer);
}

static void judge(const probe *p, const char *check, json_t *findings)
{
    const mesh_context *own = p->transfer.mesh;
    const endpoint_label proxy = endpoint_text(&p->transfer.spec->proxy);
    const long status = p->transfer.status;
    const bool wants_proof =
        own->config->live.secrets.count > 0 && p->profile->features & PEERD_PROOFS;
    /* A Squid's port is also its clients', and this host may be one of them. */
    const bool must_refuse =
        wants_proof && own->own_profile.features & PEERD_PROOFS && p->profile->proxy != PEERD_SQUID;
    if (status == 0)
        plugin_finding(findings, check, "start that proxy, or correct proxy= for this sibling",
                       "its proxy at %s does not answer: %s", proxy.text, p->transfer.fault.text);
    else if (wants_proof && (status == FORBIDDEN || status == PROXY_AUTHENTICATE))
        plugin_finding(findings, check, NULL, "its proxy at %s refuses a request with no proof",
                       proxy.text);
    else if (must_refuse)
        plugin_finding(findings, check,
                       "check that proxy= names its port for siblings; apply its `digestctl "
                       "config` again, and reload that proxy",
                       "its proxy at %s answers a request with no proof with %ld, not 403",
                       proxy.text, status);
    else if (status != GATEWAY_TIMEOUT)
        plugin_finding(findings, check,
                       "list this node as a sibling there, and apply its `digestctl config` again",
                       "its proxy at %s answers only-if-cached with %ld, not 504", proxy.text,
                       status);
    else
        plugin_finding(findings, check, NULL, "its proxy at %s answers", proxy.text);
}

json_t *probe_finding(const probe *p, const char *sibling_name)
{
    if (p->pending || (p->transfer.status == 0 && p->transfer.fault.code == CD_OK))
        return NULL;
    char check[MAX_NAME_LEN + sizeof "sibling "];
    snprintf(check, sizeof check, "sibling %s", sibling_name);
    json_t *findings = json_array();
    judge(p, check, findings);
    json_t *finding = json_incref(json_array_get(findings, 0));
    json_decref(findings);
    return finding;
}
