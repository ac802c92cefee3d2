#include "peerd/mesh/sibling.h"

#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/core/mix.h"

enum {
    MIN_BACKOFF_MS = 100,
    MAX_BACKOFF_MS = 5000,
    STABLE_MS = 5000, /* a stream that lasted this long resets the back-off */
    CONNECT_TIMEOUT_MS = 3000,
    MISSED_POLLS = 2,
};

static uint64_t now_ms(const sibling *s)
{
    return uv_now(s->mesh->loop);
}

bool sibling_is_live(const sibling *s)
{
    const live_config *live = &s->mesh->config->live;
    const double limit_s = live->silence_s + (s->spec.foreign ? MISSED_POLLS * live->poll_s : 0);
    return s->heard_ms > 0 && !s->paused && !s->is_self &&
           (double)(now_ms(s) - s->heard_ms) < 1000 * limit_s;
}

const char *sibling_state(const sibling *s)
{
    if (s->paused || s->is_self)
        return s->paused ? "paused" : "self";
    if (!sibling_is_live(s))
        return "down";
    return s->last_error.code == CD_OK ? "up" : "reconnecting";
}

sibling *sibling_new(const mesh_context *context, const follower *how, const sibling_spec *spec)
{
    sibling *s = malloc(sizeof *s);
    if (!s)
        return NULL;
    *s = (sibling){.spec = *spec,
                   .rank.cost = spec->cost,
                   .added_ms = uv_now(context->loop),
                   .mesh = context,
                   .follower = how,
                   .backoff_ms = MIN_BACKOFF_MS,
                   .jitter = uv_hrtime()};
    s->copy = how->create(s);
    if (s->copy)
        return s;
    free(s);
    return NULL;
}

static void disconnect(sibling *s)
{
    if (s->transfer) {
        fetcher_remove(s->mesh->fetcher, s->transfer);
        curl_easy_cleanup(s->transfer);
    }
    curl_slist_free_all(s->connect_to);
    s->transfer = NULL;
    s->connect_to = NULL;
    s->follower->disconnect(s);
}

void sibling_free(sibling *s)
{
    disconnect(s);
    s->follower->destroy(s);
    free(s);
}

void sibling_reconnect(sibling *s)
{
    disconnect(s);
    s->retry_at_ms = 0;
    s->backoff_ms = MIN_BACKOFF_MS;
}

void sibling_resync(sibling *s)
{
    sibling_reconnect(s);
    s->follower->want_full(s);
}

void sibling_pause(sibling *s)
{
    sibling_reconnect(s);
    s->paused = true;
}

void sibling_resume(sibling *s)
{
    s->paused = false; /* the pause left it due to connect */
}

static void fail(sibling *s)
{
    s->last_error = s->fault;
    s->counters.failures++;
    disconnect(s);
    if (s->heard_ms >= s->connected_ms + STABLE_MS) {
        s->backoff_ms = MIN_BACKOFF_MS;
        s->failure_log = (log_limit){0};
    }
    log_limited(&s->failure_log, LOG_LEVEL_WARNING, "sibling %s at %s: %s; retrying", s->spec.name,
                s->spec.url, s->fault.text);
    s->reported_down |= s->failure_log.withheld == 0;

    s->retry_at_ms = now_ms(s) + s->backoff_ms / 2 + cd_random_below(&s->jitter, s->backoff_ms / 2);
    s->backoff_ms = s->backoff_ms < MAX_BACKOFF_MS / 2 ? 2 * s->backoff_ms : MAX_BACKOFF_MS;
}

void sibling_heard(sibling *s)
{
    if (s->reported_down || s->heard_ms == 0)
        log_say(LOG_LEVEL_INFO, "sibling %s: following its digest", s->spec.name);
    s->reported_down = false;
    s->heard_ms = now_ms(s);
    s->last_error.code = CD_OK;
}

/* peerd gives its reason in a line of text. Anyone else's page is not worth quoting. */
bool sibling_refused(sibling *s, long status, slice body)
{
    const char *type = NULL;
    curl_easy_getinfo(s->transfer, CURLINFO_CONTENT_TYPE, &type);
    const bool has_reason = body.len > 0 && type && slice_starts(slice_of(type), "text/plain");
    const slice reason =
        has_reason ? slice_until(&body, '\n') : slice_of("no digest there; check its URL");
    return CD_FAIL(&s->fault, CD_IO, "HTTP %ld: %.*s", status, SLICE_ARG(reason));
}

static long status_of(const sibling *s)
{
    long status = 0;
    curl_easy_getinfo(s->transfer, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

static size_t on_data(const char *bytes, size_t size, size_t len, void *context)
{
    (void)size; /* always 1 */
    sibling *s = context;
    s->active_ms = now_ms(s);
    s->counters.received_bytes += len;
    const bool ok = s->follower->receive(s, status_of(s), (slice){bytes, len});
    return ok ? len : 0;
}

void sibling_transfer_done(void *owner, CURLcode result)
{
    sibling *s = owner;
    uint64_t pause_ms = 0;
    if (s->fault.code == CD_OK && result != CURLE_OK)
        cd_error_set(&s->fault, CD_IO, "%s",
                     *s->transfer_error ? s->transfer_error : curl_easy_strerror(result));
    bool ok = s->fault.code == CD_OK;
    if (ok)
        ok = s->follower->finish(s, status_of(s), &pause_ms);
    if (!ok) {
        fail(s);
        return;
    }
    disconnect(s);
    s->retry_at_ms = now_ms(s) + pause_ms;
}

static void set_tls(CURL *t, const config *c)
{
    if (c->tls_ca) {
        curl_easy_setopt(t, CURLOPT_CAINFO, c->tls_ca);
        curl_easy_setopt(t, CURLOPT_CAPATH, NULL);
    }
    curl_easy_setopt(t, CURLOPT_SSLCERT, c->tls_cert);
    curl_easy_setopt(t, CURLOPT_SSLKEY, c->tls_key);
}

/* A discovered sibling is one address. Its URL keeps the host name, for checking certificates. */
static bool pin_address(sibling *s)
{
    if (!s->spec.discovered)
        return true;
    endpoint address = s->spec.proxy;
    address.port = sibling_url_endpoint(&s->spec).port;
    char rule[sizeof(endpoint_label) + 2];
    snprintf(rule, sizeof rule, "::%s", endpoint_text(&address).text);
    s->connect_to = curl_slist_append(NULL, rule);
    curl_easy_setopt(s->transfer, CURLOPT_CONNECT_TO, s->connect_to);
    return s->connect_to != NULL;
}

static bool start_transfer(sibling *s)
{
    CD_ASSERT(!s->transfer && !s->paused);
    s->connected_ms = s->active_ms = now_ms(s);
    s->fault.code = CD_OK;
    s->transfer_error[0] = '\0';

    CURL *t = s->transfer = fetcher_new_transfer();
    if (!t)
        return false;
    curl_easy_setopt(t, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl_easy_setopt(t, CURLOPT_ERRORBUFFER, s->transfer_error);
    curl_easy_setopt(t, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(t, CURLOPT_WRITEDATA, s);
    curl_easy_setopt(t, CURLOPT_PRIVATE, s);
    set_tls(t, s->mesh->config);
    if (!pin_address(s))
        return false;
    if (!s->follower->prepare(s))
        return false;
    return fetcher_add(s->mesh->fetcher, t);
}

void sibling_tick(sibling *s)
{
    const double silence_s = s->mesh->config->live.silence_s;
    if (s->transfer && (double)(now_ms(s) - s->active_ms) / 1000 >= silence_s) {
        cd_error_set(&s->fault, CD_IO, "silent for %g s", silence_s);
        fail(s);
    } else if (!s->transfer && !s->paused && now_ms(s) >= s->retry_at_ms) {
        if (start_transfer(s))
            return;
        cd_error_set(&s->fault, CD_NO_MEMORY, "out of memory");
        fail(s);
    }
}
