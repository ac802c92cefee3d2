#include "peerd/http/access.h"

#include <inttypes.h>
#include <stdlib.h>

#include "peerd/http/relayed.h"
#include "peerd/http/tls.h"
#include "plugin/api/sibling_addresses.h"

enum { OPEN_CHALLENGES = 1 << 20, CHALLENGE_MS = 30000, NUMBER_LEN = 16, MIN_NONCE_LEN = 32 };

/*
 * A challenge is its serial number and time, signed with a key that only this process has. One bit
 * for each lets it be answered once, so a recorded request is of no use, here or after a restart.
 */
struct access_control {
    const uv_loop_t *loop;
    uint64_t started_ms; /* times count from here, so as not to reveal the host's uptime */
    secret key;
    uint64_t issued;
    uint8_t open[OPEN_CHALLENGES / 8];
    sibling_addresses addresses;
    log_limit refusals;
};

access_control *access_new(const uv_loop_t *loop, const plugin_host *host, cd_error *err)
{
    access_control *a = calloc(1, sizeof *a);
    if (a && uv_random(NULL, NULL, a->key.bytes, sizeof a->key.bytes, 0, NULL) == 0) {
        a->addresses.host = host;
        a->loop = loop;
        a->started_ms = uv_now(loop);
        return a;
    }
    cd_error_set(err, CD_NO_MEMORY, "cannot get memory or random bytes");
    free(a);
    return NULL;
}

void access_free(access_control *a)
{
    if (a)
        sibling_addresses_free(&a->addresses);
    free(a);
}

void access_tick(access_control *a)
{
    const site *where = a->addresses.host->site;
    bool any_stock = false;
    for (size_t i = 0; i < where->sibling_count; i++)
        any_stock |= where->siblings[i].foreign != NULL;
    if (any_stock)
        sibling_addresses_poll(&a->addresses);
}

static void issue_challenge(access_control *a, http_request *request)
{
    const uint64_t serial = a->issued++;
    char signed_part[2 * NUMBER_LEN + 1];
    snprintf(signed_part, sizeof signed_part, "%016" PRIx64 "%016" PRIx64, serial,
             uv_now(a->loop) - a->started_ms);
    a->open[serial % OPEN_CHALLENGES / 8] |= (uint8_t)(1U << serial % 8);
    request->auth_header = MHD_HTTP_HEADER_WWW_AUTHENTICATE;
    snprintf(request->auth_value, sizeof request->auth_value, AUTH_SCHEME " challenge=%s%s",
             signed_part, token_mac(&a->key, slice_of(signed_part)).text);
}

static bool redeem_challenge(access_control *a, slice challenge)
{
    uint64_t serial;
    uint64_t issued_ms;
    if (challenge.len < 2 * NUMBER_LEN)
        return false;
    const token signature = token_mac(&a->key, (slice){challenge.at, 2 * NUMBER_LEN});
    if (!token_matches(&signature, slice_from(challenge, 2 * NUMBER_LEN)) ||
        !slice_to_uint((slice){challenge.at, NUMBER_LEN}, 16, &serial) ||
        !slice_to_uint((slice){challenge.at + NUMBER_LEN, NUMBER_LEN}, 16, &issued_ms))
        return false;
    uint8_t *byte = &a->open[serial % OPEN_CHALLENGES / 8];
    const uint8_t bit = (uint8_t)(1U << serial % 8);
    const bool open = *byte & bit && a->issued - serial <= OPEN_CHALLENGES &&
                      uv_now(a->loop) - a->started_ms - issued_ms <= CHALLENGE_MS;
    if (open)
        *byte &= (uint8_t)~bit;
    return open;
}

static const secret *proven_secret(const secrets *known, const exchange *e, slice proofs)
{
    for (size_t i = 0; i < known->count; i++) {
        const token expected = proof_of_reader(&known->at[i], e);
        slice rest = proofs;
        for (size_t tried = 0; tried < MAX_SECRETS; tried++)
            if (token_matches(&expected, slice_until(&rest, '.')))
                return &known->at[i];
    }
    return NULL;
}

/* Why a request is refused. `reason` is NULL if it is not. */
typedef struct refusal {
    unsigned status;
    const char *reason;
    bool routine; /* every sibling's first request gets this, so it is not logged or counted */
} refusal;

static refusal check_secret(access_control *a, http_request *request, const char *path)
{
    const char *header = http_header(request, MHD_HTTP_HEADER_AUTHORIZATION);
    const exchange e = {auth_parameter(header, "challenge"), auth_parameter(header, "nonce"),
                        slice_of(path)};
    const secret *key = header && e.nonce.len >= MIN_NONCE_LEN
                            ? proven_secret(&request->services.node->config->live.secrets, &e,
                                            auth_parameter(header, "proof"))
                            : NULL;
    bool accepted = false;
    if (key)
        accepted = redeem_challenge(a, e.challenge);
    if (accepted) {
        request->auth_header = MHD_HTTP_HEADER_AUTHENTICATION_INFO;
        snprintf(request->auth_value, sizeof request->auth_value, "proof=%s",
                 proof_of_publisher(key, &e).text);
        return (refusal){0};
    }
    issue_challenge(a, request);
    if (!header)
        return (refusal){MHD_HTTP_UNAUTHORIZED, "the shared secret is needed; set secret-file",
                         true};
    return (refusal){MHD_HTTP_UNAUTHORIZED,
                     key ? "the challenge is used or too old"
                         : "the secrets differ; give both nodes the same secret-file"};
}

static bool is_from_this_host(const http_request *request, const ip_address *client)
{
    if (ip_is_loopback(client))
        return true;
    socket_address own = {.len = sizeof own.v6};
    const int fd =
        MHD_get_connection_info(request->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    if (getsockname(fd, &own.any, &own.len) != 0)
        return false;
    const ip_address ip = ip_from_socket(&own.any);
    return ip_equal(client, &ip);
}

static refusal check_relay(const http_request *request, audience who, const ip_address *client)
{
    const relay_sign sign = relay_sign_of(request);
    bool relayed = sign == RELAY_FORWARD;
    if (who == AUDIENCE_STOCK_PEERS)
        relayed = relay_has_client(request);
    else if (who == AUDIENCE_SIBLINGS || who == AUDIENCE_LOOKUPS)
        relayed = sign != RELAY_NONE;
    if (!relayed || networks_contain(&request->services.node->config->live.allow_proxied, client))
        return (refusal){0};
    return (refusal){MHD_HTTP_FORBIDDEN,
                     "the request came through a proxy; ask directly, or set allow-proxied"};
}

static bool is_named_stock_peer(access_control *a, const live_config *live,
                                const ip_address *client)
{
    if (networks_contain(&live->stock_peers, client))
        return true;
    for (size_t i = 0; i < live->siblings.count; i++) {
        const sibling_spec *spec = &live->siblings.items[i];
        if (spec->foreign && sibling_addresses_match(&a->addresses, spec->proxy.host, client))
            return true;
    }
    return false;
}

static refusal check_stock_peer(access_control *a, const http_request *request,
                                const ip_address *client)
{
    const config *c = request->services.node->config;
    const bool only_named =
        c->live.secrets.count > 0 || (c->tls_cert && c->tls_ca && c->live.allow.count == 0);
    if (only_named && !is_named_stock_peer(a, &c->live, client))
        return (refusal){MHD_HTTP_FORBIDDEN, "a proxy without peerd must be in stock-peers, or be "
                                             "a sibling with digest=squid"};
    return check_relay(request, AUDIENCE_STOCK_PEERS, client);
}

static refusal check_purger(http_request *request, const ip_address *client)
{
    const config *c = request->services.node->config;
    const bool is_local = is_from_this_host(request, client);
    if (!is_local && c->live.allow.count > 0 && !networks_contain(&c->live.allow, client))
        return (refusal){MHD_HTTP_FORBIDDEN, "the address is not in the allow-list"};
    if (!is_local && c->tls_cert && !tls_is_used(request->connection))
        return (refusal){MHD_HTTP_FORBIDDEN, "this route needs https"};
    const char *header = http_header(request, MHD_HTTP_HEADER_AUTHORIZATION);
    slice rest = slice_of(header ? header : "");
    if (slice_is_anycase(slice_word(&rest), "bearer") &&
        secrets_contain(&c->live.purge_tokens, slice_trim(rest)))
        return (refusal){0};
    request->auth_header = MHD_HTTP_HEADER_WWW_AUTHENTICATE;
    snprintf(request->auth_value, sizeof request->auth_value, "Bearer");
    return (refusal){MHD_HTTP_UNAUTHORIZED,
                     "send \"Authorization: Bearer\" and a token of purge-token-file"};
}

static refusal authorize(access_control *a, http_request *request, const char *path, audience who,
                         const ip_address *client)
{
    const config *c = request->services.node->config;
    const bool trusts_host = who != AUDIENCE_SIBLINGS && who != AUDIENCE_STOCK_PEERS;
    /* A request that a proxy on this host relayed has a local address, but comes from a client. */
    const bool direct = who == AUDIENCE_BROWSERS || relay_sign_of(request) == RELAY_NONE;
    if (who == AUDIENCE_ANYONE || (trusts_host && direct && is_from_this_host(request, client)))
        return (refusal){0};
    if (c->live.allow.count > 0 && !networks_contain(&c->live.allow, client))
        return (refusal){MHD_HTTP_FORBIDDEN, "the address is not in the allow-list"};
    if (who == AUDIENCE_BROWSERS)
        return (refusal){0};
    if (who == AUDIENCE_MONITORS)
        return check_relay(request, who, client);
    if (who == AUDIENCE_STOCK_PEERS)
        return check_stock_peer(a, request, client);
    if (c->tls_cert && !tls_is_used(request->connection))
        return (refusal){MHD_HTTP_FORBIDDEN, "this route needs https"};
    const char *fault = c->tls_cert && c->tls_ca ? tls_client_fault(request->connection) : NULL;
    if (fault)
        return (refusal){MHD_HTTP_FORBIDDEN, fault};
    if (c->live.secrets.count == 0)
        return check_relay(request, who, client);
    return check_secret(a, request, path);
}

bool access_admit(access_control *a, http_request *request, const char *path, audience who,
                  enum MHD_Result *result)
{
    const ip_address client = ip_from_socket(
        MHD_get_connection_info(request->connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)
            ->client_addr);
    const refusal r = who == AUDIENCE_PURGERS ? check_purger(request, &client)
                                              : authorize(a, request, path, who, &client);
    if (!r.reason)
        return true;
    if (!r.routine) {
        request->counters->access_refused++;
        log_limited(&a->refusals, LOG_LEVEL_WARNING, "refused %s to %s: %s", path,
                    ip_format(&client).text, r.reason);
    }
    *result = http_send_text(request, r.status, "%s", r.reason);
    return false;
}
