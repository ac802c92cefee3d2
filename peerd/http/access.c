#include "peerd/http/access.h"

#include <inttypes.h>
#include <openssl/rand.h>
#include <stdlib.h>

#include "peerd/http/tls.h"

enum { OPEN_CHALLENGES = 1 << 20, CHALLENGE_MS = 30000, NUMBER_LEN = 16, MIN_NONCE_LEN = 32 };

/*
 * A challenge is its serial number and time, signed with a key that only this process has. One bit
 * for each lets it be answered once, so a recorded request is of no use, here or after a restart.
 */
struct gate {
    secret key;
    uint64_t issued;
    uint8_t open[OPEN_CHALLENGES / 8];
    log_limit refusals;
};

gate *gate_new(cd_error *err)
{
    gate *g = calloc(1, sizeof *g);
    if (g && RAND_bytes(g->key.bytes, sizeof g->key.bytes) == 1)
        return g;
    cd_error_set(err, CD_NO_MEMORY, "cannot get memory or random bytes");
    free(g);
    return NULL;
}

static void issue_challenge(gate *g, http_request *request)
{
    const uint64_t serial = g->issued++;
    char signed_part[2 * NUMBER_LEN + 1];
    snprintf(signed_part, sizeof signed_part, "%016" PRIx64 "%016" PRIx64, serial,
             uv_now(&request->node->loop) - request->node->started_ms);
    g->open[serial % OPEN_CHALLENGES / 8] |= (uint8_t)(1U << serial % 8);
    request->auth_header = MHD_HTTP_HEADER_WWW_AUTHENTICATE;
    snprintf(request->auth_value, sizeof request->auth_value, AUTH_SCHEME " challenge=%s%s",
             signed_part, token_mac(&g->key, slice_of(signed_part)).text);
}

static bool redeem_challenge(gate *g, const node *n, slice challenge)
{
    uint64_t serial;
    uint64_t issued_ms;
    if (challenge.len < 2 * NUMBER_LEN)
        return false;
    const token signature = token_mac(&g->key, (slice){challenge.at, 2 * NUMBER_LEN});
    if (!token_matches(&signature, slice_from(challenge, 2 * NUMBER_LEN)) ||
        !slice_to_uint((slice){challenge.at, NUMBER_LEN}, 16, &serial) ||
        !slice_to_uint((slice){challenge.at + NUMBER_LEN, NUMBER_LEN}, 16, &issued_ms))
        return false;
    uint8_t *byte = &g->open[serial % OPEN_CHALLENGES / 8];
    const uint8_t bit = (uint8_t)(1U << serial % 8);
    const bool open = *byte & bit && g->issued - serial <= OPEN_CHALLENGES &&
                      uv_now(&n->loop) - n->started_ms - issued_ms <= CHALLENGE_MS;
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
typedef struct verdict {
    unsigned status;
    const char *reason;
    bool routine; /* the first step of every sibling, and not worth a word in the log */
} verdict;

static verdict check_secret(gate *g, http_request *request, const char *path)
{
    const char *header = http_header(request, MHD_HTTP_HEADER_AUTHORIZATION);
    const exchange e = {auth_parameter(header, "challenge"), auth_parameter(header, "nonce"),
                        slice_of(path)};
    const secret *key = header && e.nonce.len >= MIN_NONCE_LEN
                            ? proven_secret(&request->node->config.live.secrets, &e,
                                            auth_parameter(header, "proof"))
                            : NULL;
    if (key && redeem_challenge(g, request->node, e.challenge)) {
        request->auth_header = MHD_HTTP_HEADER_AUTHENTICATION_INFO;
        snprintf(request->auth_value, sizeof request->auth_value, "proof=%s",
                 proof_of_publisher(key, &e).text);
        return (verdict){0};
    }
    issue_challenge(g, request);
    if (!header)
        return (verdict){MHD_HTTP_UNAUTHORIZED, "the shared secret is needed; set secret-file",
                         true};
    return (verdict){MHD_HTTP_UNAUTHORIZED,
                     key ? "the challenge is used or too old"
                         : "the secrets differ; give both nodes the same secret-file"};
}

/* A forward proxy on this host would otherwise lend its address to each of its clients. */
static bool is_from_this_host(const http_request *request, const ip_address *client)
{
    if (http_header(request, MHD_HTTP_HEADER_VIA) || http_header(request, "X-Forwarded-For"))
        return false;
    if (ip_is_loopback(client))
        return true;
    socket_address own = {.len = sizeof own.storage};
    const int fd =
        MHD_get_connection_info(request->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    if (getsockname(fd, &own.any, &own.len) != 0)
        return false;
    const ip_address ip = ip_of(&own.any);
    return ip_equal(client, &ip);
}

static verdict judge(gate *g, http_request *request, const char *path, audience who,
                     const ip_address *client)
{
    const config *c = &request->node->config;
    const bool needs_certificate = c->tls_cert && c->tls_ca;
    const bool trusts_host = who == AUDIENCE_MONITORS || who == AUDIENCE_OWN_PROXY;
    if (who == AUDIENCE_ANYONE || (trusts_host && is_from_this_host(request, client)))
        return (verdict){0};
    if (c->live.allow.count > 0 && !networks_contain(&c->live.allow, client))
        return (verdict){MHD_HTTP_FORBIDDEN, "the address is not in the allow-list"};
    if (who == AUDIENCE_MONITORS)
        return (verdict){0};
    if (who == AUDIENCE_STOCK_PEERS) {
        if (c->live.allow.count == 0 && (needs_certificate || c->live.secrets.count > 0))
            return (verdict){MHD_HTTP_FORBIDDEN, "a proxy without peerd must be in the allow-list"};
        return (verdict){0};
    }
    if (c->tls_cert && !tls_is_used(request->connection))
        return (verdict){MHD_HTTP_FORBIDDEN, "this route needs https"};
    if (needs_certificate && !tls_client_is_verified(request->connection))
        return (verdict){MHD_HTTP_FORBIDDEN, "a certificate from an authority in tls-ca is needed"};
    return c->live.secrets.count > 0 ? check_secret(g, request, path) : (verdict){0};
}

bool gate_admit(gate *g, http_request *request, const char *path, audience who,
                enum MHD_Result *result)
{
    const ip_address client =
        ip_of(MHD_get_connection_info(request->connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)
                  ->client_addr);
    const verdict v = judge(g, request, path, who, &client);
    if (!v.reason)
        return true;
    if (!v.routine) {
        request->node->counters.access_refused++;
        log_limited(&g->refusals, LOG_LEVEL_WARNING, "refused %s to %s: %s", path,
                    ip_text(&client).text, v.reason);
    }
    *result = http_send_text(request, v.status, "%s", v.reason);
    return false;
}
