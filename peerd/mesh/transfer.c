#include "peerd/mesh/transfer.h"

#include "digest/core/assert.h"
#include "digest/core/mix.h"
#include "peerd/mesh/fixes.h"

enum {
    MIN_BACKOFF_MS = 100,
    MAX_BACKOFF_MS = 5000,
    STABLE_MS = 5000, /* a stream that lasted this long resets the back-off */
    CONNECT_TIMEOUT_MS = 3000,
    MAX_CHALLENGE_BODY = 4096,
    HTTP_OK = 200,
};

static uint64_t now_ms(const transfer *t)
{
    return uv_now(t->mesh->loop);
}

static const secrets *secrets_of(const transfer *t)
{
    return &t->mesh->config->live.secrets;
}

void transfer_init(transfer *t, const mesh_context *context, const sibling_spec *spec,
                   const transfer_handler *handler, void *owner)
{
    *t = (transfer){
        context, spec, handler, owner, .backoff_ms = MIN_BACKOFF_MS, .jitter = uv_hrtime()};
}

static void disconnect(transfer *t)
{
    if (t->curl) {
        fetcher_remove(t->mesh->fetcher, t->curl);
        curl_easy_cleanup(t->curl);
    }
    curl_slist_free_all(t->connect_to);
    t->curl = NULL;
    t->connect_to = NULL;
    handshake_end(&t->handshake);
    t->handler->disconnected(t->owner);
}

void transfer_reset(transfer *t)
{
    disconnect(t);
    t->retry_at_ms = 0;
    t->backoff_ms = MIN_BACKOFF_MS;
}

static void fail(transfer *t)
{
    disconnect(t);
    const bool was_stable = t->heard_ms >= t->connected_ms + STABLE_MS;
    if (was_stable)
        t->backoff_ms = MIN_BACKOFF_MS;
    t->retry_at_ms = now_ms(t) + t->backoff_ms / 2 + cd_random_below(&t->jitter, t->backoff_ms / 2);
    t->backoff_ms = t->backoff_ms < MAX_BACKOFF_MS / 2 ? 2 * t->backoff_ms : MAX_BACKOFF_MS;
    if (t->handler->failed)
        t->handler->failed(t->owner, was_stable);
}

/* peerd gives its reason in a line of text. Anyone else's page is not worth quoting. */
static bool refused_with(transfer *t, slice body)
{
    const char *type = NULL;
    curl_easy_getinfo(t->curl, CURLINFO_CONTENT_TYPE, &type);
    slice reason = slice_of("no digest there; check its URL");
    if (body.len > 0 && type && slice_starts(slice_of(type), "text/plain"))
        reason = slice_until(&body, '\n');
    t->fix = fix_for_refusal(t->status, reason);
    return CD_FAIL(&t->fault, CD_IO, "HTTP %ld: %.*s", t->status, SLICE_ARG(reason));
}

bool transfer_refused(transfer *t)
{
    return refused_with(t, slice_of(""));
}

static bool is_challenge(const transfer *t)
{
    return t->to_peerd && handshake_is_challenge(&t->handshake, secrets_of(t), t->status);
}

static bool receive(transfer *t, slice bytes)
{
    if (t->status != HTTP_OK) {
        t->refusal_bytes += bytes.len;
        if (is_challenge(t) && t->refusal_bytes <= MAX_CHALLENGE_BODY)
            return true;
        return refused_with(t, bytes);
    }
    if (!t->to_peerd || handshake_trusts(&t->handshake, secrets_of(t), t->curl))
        return t->handler->receive(t->owner, bytes);
    t->fix = FIX_SECRET;
    return CD_FAIL(&t->fault, CD_INVALID,
                   "it did not prove the shared secret; give it the same secret-file");
}

static size_t on_data(const char *bytes, size_t size, size_t len, void *context)
{
    (void)size; /* always 1 */
    transfer *t = context;
    t->active_ms = now_ms(t);
    t->received_bytes += len;
    curl_easy_getinfo(t->curl, CURLINFO_RESPONSE_CODE, &t->status);
    const bool ok = receive(t, (slice){bytes, len});
    return ok ? len : 0;
}

static bool finish(transfer *t, CURLcode result, uint64_t *pause_ms)
{
    curl_easy_getinfo(t->curl, CURLINFO_RESPONSE_CODE, &t->status);
    if (t->fault.code != CD_OK)
        return false;
    if (result != CURLE_OK) {
        const char *text = *t->curl_error ? t->curl_error : curl_easy_strerror(result);
        t->fix = fix_for_connection(t->curl, result, text);
        return CD_FAIL(&t->fault, CD_IO, "%s", text);
    }
    if (!is_challenge(t))
        return t->handler->finish(t->owner, t->status, pause_ms);
    if (handshake_take_challenge(&t->handshake, t->curl))
        return true;
    return transfer_refused(t);
}

void transfer_done(void *owner, CURLcode result)
{
    transfer *t = owner;
    uint64_t pause_ms = 0;
    if (!finish(t, result, &pause_ms)) {
        fail(t);
        return;
    }
    disconnect(t);
    t->retry_at_ms = now_ms(t) + pause_ms;
}

bool transfer_ask_peerd(transfer *t, const char *path, const char *query)
{
    char url[MAX_URL_LEN + 128];
    snprintf(url, sizeof url, "%s%s%s", t->spec->url, path, query);
    t->to_peerd = true;
    if (!handshake_begin(&t->handshake, secrets_of(t), path, t->curl))
        return false;
    return curl_easy_setopt(t->curl, CURLOPT_URL, url) == CURLE_OK;
}

static void set_tls(CURL *curl, const config *c)
{
    if (c->tls_ca) {
        curl_easy_setopt(curl, CURLOPT_CAINFO, c->tls_ca);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    }
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    curl_easy_setopt(curl, CURLOPT_CA_CACHE_TIMEOUT, 0L); /* or a renewed file goes unread a day */
#endif
    curl_easy_setopt(curl, CURLOPT_SSLCERT, c->tls_cert);
    curl_easy_setopt(curl, CURLOPT_SSLKEY, c->tls_key);
}

/* A discovered sibling is one address. Its URL keeps the host name, for checking certificates. */
static bool pin_address(transfer *t)
{
    if (!t->spec->discovered)
        return true;
    endpoint address = t->spec->proxy;
    address.port = sibling_url_endpoint(t->spec).port;
    char rule[sizeof(endpoint_label) + 2];
    snprintf(rule, sizeof rule, "::%s", endpoint_text(&address).text);
    t->connect_to = curl_slist_append(NULL, rule);
    curl_easy_setopt(t->curl, CURLOPT_CONNECT_TO, t->connect_to);
    return t->connect_to != NULL;
}

static bool start(transfer *t)
{
    CD_ASSERT(!t->curl);
    t->connected_ms = t->active_ms = now_ms(t);
    t->status = 0;
    t->refusal_bytes = 0;
    t->fault.code = CD_OK;
    t->fix = NULL;
    t->curl_error[0] = '\0';

    t->curl = fetcher_new_transfer();
    if (!t->curl)
        return false;
    curl_easy_setopt(t->curl, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl_easy_setopt(t->curl, CURLOPT_ERRORBUFFER, t->curl_error);
    curl_easy_setopt(t->curl, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(t->curl, CURLOPT_WRITEDATA, t);
    curl_easy_setopt(t->curl, CURLOPT_PRIVATE, t);
    set_tls(t->curl, t->mesh->config);
    if (!pin_address(t))
        return false;
    if (!t->handler->prepare(t->owner))
        return false;
    return fetcher_add(t->mesh->fetcher, t->curl);
}

void transfer_tick(transfer *t)
{
    const double silence_s = t->mesh->config->live.silence_s;
    if (t->curl && (double)(now_ms(t) - t->active_ms) / 1000 >= silence_s) {
        cd_error_set(&t->fault, CD_IO, "silent for %g s", silence_s);
        fail(t);
    } else if (!t->curl && now_ms(t) >= t->retry_at_ms) {
        if (start(t))
            return;
        cd_error_set(&t->fault, CD_NO_MEMORY, "out of memory");
        fail(t);
    }
}
