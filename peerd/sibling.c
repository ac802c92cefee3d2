#include "peerd/sibling.h"

#include <stdlib.h>

#include "digest/mix.h"
#include "peerd/tag.h"

enum {
    MIN_BACKOFF_MS = 100,
    MAX_BACKOFF_MS = 5000,
    STABLE_MS = 5000, /* a stream that lasted this long resets the back-off */
    CONNECT_TIMEOUT_MS = 3000,
    HTTP_OK = 200,
};

static uint64_t now_ms(const sibling *s)
{
    return uv_now(&s->node->loop);
}

static bool within_silence(const sibling *s, uint64_t then_ms)
{
    return (double)(now_ms(s) - then_ms) < 1000 * s->node->config.silence_s;
}

bool sibling_is_live(const sibling *s)
{
    return s->heard_ms > 0 && within_silence(s, s->heard_ms);
}

const char *sibling_state(const sibling *s)
{
    if (!sibling_is_live(s))
        return "down";
    return s->last_error.code == CD_OK ? "up" : "reconnecting";
}

sibling *sibling_new(node *n, fetcher *f, const sibling_spec *spec)
{
    sibling *s = calloc(1, sizeof *s);
    if (!s || !(s->replica = cd_replica_new((size_t)n->config.max_digest_bytes))) {
        free(s);
        return NULL;
    }
    s->spec = *spec;
    s->node = n;
    s->fetcher = f;
    s->backoff_ms = MIN_BACKOFF_MS;
    s->jitter = uv_hrtime();
    return s;
}

static void hang_up(sibling *s)
{
    if (s->transfer) {
        fetcher_remove(s->fetcher, s->transfer);
        curl_easy_cleanup(s->transfer);
    }
    s->transfer = NULL;
    cd_replica_end_stream(s->replica, NULL);
}

void sibling_free(sibling *s)
{
    hang_up(s);
    cd_replica_free(s->replica);
    free(s);
}

static void fail(sibling *s, const cd_error *why)
{
    s->last_error = *why;
    s->counters.failures++;
    hang_up(s);
    if (s->heard_ms >= s->connected_ms + STABLE_MS) {
        s->backoff_ms = MIN_BACKOFF_MS;
        s->complaints = (log_limit){0};
    }
    log_limited(&s->complaints, LOG_LEVEL_WARNING, "sibling %s at %s: %s; retrying", s->spec.name,
                s->spec.url, why->text);
    s->reported_down |= s->complaints.withheld == 0;

    s->retry_at_ms = now_ms(s) + s->backoff_ms / 2 + cd_random_below(&s->jitter, s->backoff_ms / 2);
    s->backoff_ms = s->backoff_ms < MAX_BACKOFF_MS / 2 ? 2 * s->backoff_ms : MAX_BACKOFF_MS;
}

static uint64_t message_count(const sibling *s)
{
    const cd_replica_status status = cd_replica_describe(s->replica);
    return status.full_digests + status.patches + status.heartbeats;
}

static void note_heard(sibling *s)
{
    if (s->reported_down || s->heard_ms == 0)
        log_say(LOG_LEVEL_INFO, "sibling %s: following its digest", s->spec.name);
    s->reported_down = false;
    s->heard_ms = now_ms(s);
    s->last_error.code = CD_OK;
}

/* peerd gives its reason for a refusal in a line of text. Anyone else's page is not worth quoting.
 */
static bool check_status(sibling *s, slice body)
{
    long status = 0;
    const char *type = NULL;
    curl_easy_getinfo(s->transfer, CURLINFO_RESPONSE_CODE, &status);
    if (status == HTTP_OK)
        return true;
    curl_easy_getinfo(s->transfer, CURLINFO_CONTENT_TYPE, &type);
    const bool has_reason = body.len > 0 && type && slice_starts(slice_of(type), "text/plain");
    const slice reason = has_reason ? slice_until(&body, '\n') : slice_of("is it a peerd?");
    return CD_FAIL(&s->stream_error, CD_IO, "HTTP %ld: %.*s", status, SLICE_ARG(reason));
}

static size_t on_data(const char *bytes, size_t size, size_t len, void *context)
{
    (void)size; /* always 1 */
    sibling *s = context;
    if (!check_status(s, (slice){bytes, len}))
        return 0;
    const uint64_t before = message_count(s);
    const bool ok = cd_replica_feed(s->replica, (const uint8_t *)bytes, len, &s->stream_error);
    s->counters.received_bytes += len;
    s->active_ms = now_ms(s);
    if (message_count(s) > before)
        note_heard(s);
    return ok ? len : 0;
}

void sibling_transfer_done(void *owner, CURLcode result)
{
    sibling *s = owner;
    cd_error *why = &s->stream_error;
    if (why->code == CD_OK && cd_replica_end_stream(s->replica, why)) {
        if (result != CURLE_OK)
            cd_error_set(why, CD_IO, "%s",
                         *s->transfer_error ? s->transfer_error : curl_easy_strerror(result));
        else if (check_status(s, slice_of("")))
            cd_error_set(why, CD_IO, "it closed the stream");
    }
    fail(s, why);
}

static bool connect_stream(sibling *s)
{
    const cd_replica_status held = cd_replica_describe(s->replica);
    char url[MAX_URL_LEN + 128];
    snprintf(url, sizeof url, "%s/v1/stream%s%s", s->spec.url, held.in_step ? "?since=" : "",
             held.in_step ? tag_of(&held.stamp).text : "");
    s->connected_ms = s->active_ms = now_ms(s);
    s->stream_error.code = CD_OK;
    s->transfer_error[0] = '\0';

    CURL *t = s->transfer = curl_easy_init();
    if (!t)
        return false;
    curl_easy_setopt(t, CURLOPT_URL, url);
    curl_easy_setopt(t, CURLOPT_PROXY, ""); /* http_proxy is often set on a proxy's host */
    curl_easy_setopt(t, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(t, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(t, CURLOPT_FORBID_REUSE, 1L);
    curl_easy_setopt(t, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(t, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    curl_easy_setopt(t, CURLOPT_QUICK_EXIT, 1L); /* or giving up would wait for the resolver */
#endif
    curl_easy_setopt(t, CURLOPT_ERRORBUFFER, s->transfer_error);
    curl_easy_setopt(t, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(t, CURLOPT_WRITEDATA, s);
    curl_easy_setopt(t, CURLOPT_PRIVATE, s);
    return fetcher_add(s->fetcher, t);
}

void sibling_tick(sibling *s)
{
    if (s->transfer && !within_silence(s, s->active_ms))
        cd_error_set(&s->stream_error, CD_IO, "silent for %g s", s->node->config.silence_s);
    else if (!s->transfer && now_ms(s) >= s->retry_at_ms && !connect_stream(s))
        cd_error_set(&s->stream_error, CD_NO_MEMORY, "out of memory");
    else
        return;
    fail(s, &s->stream_error);
}
