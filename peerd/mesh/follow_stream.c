/* Following another peerd: the proof of the secret, then its stream into a replica. */
#include <stdlib.h>

#include "peerd/mesh/followers.h"
#include "peerd/mesh/tag.h"

#define PATH "/v1/stream"

enum { HTTP_OK = 200, HTTP_UNAUTHORIZED = 401, MAX_CHALLENGE_LEN = 127, MAX_CHALLENGE_BODY = 4096 };

typedef struct stream {
    cd_replica *replica;
    bool wants_full;
    char next_challenge[MAX_CHALLENGE_LEN + 1]; /* from a 401, for the next transfer */

    /* This transfer. */
    char challenge[MAX_CHALLENGE_LEN + 1];
    token nonce;
    struct curl_slist *headers;
    bool trusted;
    size_t refusal_bytes;
} stream;

static void *create(const sibling *s)
{
    stream *st = calloc(1, sizeof *st);
    if (!st)
        return NULL;
    st->replica = cd_replica_new((size_t)s->mesh->config->max_digest_bytes);
    if (st->replica)
        return st;
    free(st);
    return NULL;
}

static void destroy(sibling *s)
{
    stream *st = s->copy;
    cd_replica_free(st->replica);
    free(st);
}

static exchange exchange_of(const stream *st)
{
    return (exchange){slice_of(st->challenge), slice_of(st->nonce.text), slice_of(PATH)};
}

/* With a proof for each of our secrets, it does not matter which of them the publisher has. */
static bool add_proofs(stream *st, const secrets *known)
{
    if (!st->challenge[0])
        return true;
    st->nonce = token_random();
    const exchange e = exchange_of(st);
    cd_buf header = {0};
    cd_buf_printf(&header,
                  "Authorization: " AUTH_SCHEME " challenge=%s, nonce=%s, proof=", st->challenge,
                  st->nonce.text);
    for (size_t i = 0; i < known->count; i++)
        cd_buf_printf(&header, "%s%s", i ? "." : "", proof_of_reader(&known->at[i], &e).text);
    if (!header.failed && st->nonce.text[0])
        st->headers = curl_slist_append(NULL, (const char *)header.data);
    cd_buf_free(&header);
    return st->headers != NULL;
}

static bool prepare(sibling *s)
{
    stream *st = s->copy;
    const cd_replica_status held = cd_replica_describe(st->replica);
    const bool resuming = held.in_step && !st->wants_full;
    char url[MAX_URL_LEN + 128];
    snprintf(url, sizeof url, "%s" PATH "%s%s", s->spec.url, resuming ? "?since=" : "",
             resuming ? tag_of(&held.stamp).text : "");
    memcpy(st->challenge, st->next_challenge, sizeof st->challenge);
    st->next_challenge[0] = '\0';
    if (!add_proofs(st, &s->mesh->config->live.secrets))
        return false;
    curl_easy_setopt(s->transfer, CURLOPT_HTTPHEADER, st->headers);
    return curl_easy_setopt(s->transfer, CURLOPT_URL, url) == CURLE_OK;
}

static slice header_parameter(const sibling *s, const char *name, const char *parameter)
{
    struct curl_header *header;
    const bool found =
        curl_easy_header(s->transfer, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK;
    return auth_parameter(found ? header->value : NULL, parameter);
}

static bool check_publisher(sibling *s)
{
    stream *st = s->copy;
    if (st->trusted)
        return true;
    const secrets *known = &s->mesh->config->live.secrets;
    const exchange e = exchange_of(st);
    st->trusted = known->count == 0;
    for (size_t i = 0; st->challenge[0] && i < known->count; i++) {
        const token expected = proof_of_publisher(&known->at[i], &e);
        st->trusted |=
            token_matches(&expected, header_parameter(s, "Authentication-Info", "proof"));
    }
    if (st->trusted)
        return true;
    return CD_FAIL(&s->fault, CD_INVALID,
                   "it did not prove the shared secret; give it the same secret-file");
}

/* Whether this is the first 401 of an attempt, which only sets the challenge. */
static bool is_challenge(const sibling *s, long status)
{
    const stream *st = s->copy;
    return status == HTTP_UNAUTHORIZED && s->mesh->config->live.secrets.count > 0 &&
           !st->challenge[0];
}

static uint64_t message_count(const cd_replica_status *status)
{
    return status->full_digests + status->patches + status->heartbeats;
}

/* If a patch's length is corrupt, we would wait for its end forever. Full digests have no limit. */
static bool check_patch_timeout(sibling *s)
{
    const double silence_s = s->mesh->config->live.silence_s;
    const uint64_t since_ms = s->heard_ms > s->connected_ms ? s->heard_ms : s->connected_ms;
    if ((double)(uv_now(s->mesh->loop) - since_ms) < 1000 * silence_s)
        return true;
    ((stream *)s->copy)->wants_full = true;
    return CD_FAIL(&s->fault, CD_CORRUPT, "a patch has not ended after %g s", silence_s);
}

static bool receive(sibling *s, long status, slice bytes)
{
    stream *st = s->copy;
    if (status != HTTP_OK) {
        st->refusal_bytes += bytes.len;
        if (is_challenge(s, status) && st->refusal_bytes <= MAX_CHALLENGE_BODY)
            return true;
        return sibling_refused(s, status, bytes);
    }
    if (!check_publisher(s))
        return false;
    const cd_replica_status before = cd_replica_describe(st->replica);
    const bool ok = cd_replica_feed(st->replica, (const uint8_t *)bytes.at, bytes.len, &s->fault);
    const cd_replica_status after = cd_replica_describe(st->replica);
    if (after.full_digests > before.full_digests) {
        st->wants_full = false;
        s->is_self = after.stamp.epoch == s->mesh->own_epoch && s->spec.discovered;
    }
    if (message_count(&after) > message_count(&before))
        sibling_heard(s);
    if (ok && after.inside_patch)
        return check_patch_timeout(s);
    return ok;
}

static bool take_challenge(sibling *s, long status)
{
    stream *st = s->copy;
    const slice challenge = header_parameter(s, "WWW-Authenticate", "challenge");
    snprintf(st->next_challenge, sizeof st->next_challenge, "%.*s", SLICE_ARG(challenge));
    if (challenge.len > 0 && strspn(st->next_challenge, "0123456789abcdef") == challenge.len)
        return true;
    st->next_challenge[0] = '\0';
    return sibling_refused(s, status, slice_of(""));
}

static bool finish(sibling *s, long status, uint64_t *pause_ms)
{
    *pause_ms = 0;
    if (is_challenge(s, status))
        return take_challenge(s, status);
    if (status != HTTP_OK)
        return sibling_refused(s, status, slice_of(""));
    if (!cd_replica_end_stream(((stream *)s->copy)->replica, &s->fault))
        return false;
    return CD_FAIL(&s->fault, CD_IO, "it closed the stream");
}

static void disconnect(sibling *s)
{
    stream *st = s->copy;
    cd_replica_end_stream(st->replica, NULL);
    curl_slist_free_all(st->headers);
    st->headers = NULL;
    st->trusted = false;
    st->refusal_bytes = 0;
}

static void want_full(sibling *s)
{
    ((stream *)s->copy)->wants_full = true;
}

static bool test(const sibling *s, const cd_key *key)
{
    return cd_replica_test(((const stream *)s->copy)->replica, key);
}

static cd_replica_status describe(const sibling *s)
{
    return cd_replica_describe(((const stream *)s->copy)->replica);
}

const follower stream_follower = {
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .receive = receive,
    .finish = finish,
    .disconnect = disconnect,
    .want_full = want_full,
    .test = test,
    .describe = describe,
};
