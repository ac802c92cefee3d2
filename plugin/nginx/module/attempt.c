#include "plugin/nginx/module/attempt.h"

#include "digest/purge/lines.h"
#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/relay.h"

enum {
    MAX_OFFERS = 3, /* of one answer */
    DEFAULT_COLLAPSE_MS = 5000,
    LEAST_TIME_MS = 250,
    /* About 100 Mbit/s, until a worker has timed its origin. */
    ASSUMED_ORIGIN_BYTES_PER_MS = 10000,
};

static void try_next(cache_miss *m);

static sibling_attempt *attempt_of(sibling_fetch *fetch)
{
    return CONTAINER_OF(fetch, sibling_attempt, fetch);
}

fetch_limits attempt_limits(const main_settings *settings, ngx_msec_t collapse_ms,
                            ngx_msec_t elapsed_ms)
{
    const ngx_msec_t silence_ms = settings->sibling_timeout_ms;
    const ngx_msec_t budget_ms =
        collapse_ms > 0 ? collapse_ms : ngx_max(DEFAULT_COLLAPSE_MS, 2 * silence_ms);
    const ngx_msec_t left_ms = budget_ms - ngx_min(elapsed_ms, budget_ms);
    return (fetch_limits){silence_ms, ngx_max(left_ms, LEAST_TIME_MS), budget_ms,
                          ASSUMED_ORIGIN_BYTES_PER_MS};
}

static const char *outcome_of(fetch_result result)
{
    if (result == FETCH_OK || !link_is_greeted())
        return result == FETCH_OK ? "hit" : "miss";
    return result == FETCH_slow ? "slow" : result == FETCH_timeout ? "unreachable" : "miss";
}

static void count(cache_miss *m, fetch_result result)
{
    const char *name = m->attempt->exchange.offer.sibling.name;
    link_send_later("count nginx_%s 1", fetch_result_name(result));
    if (result == FETCH_slow || result == FETCH_timeout)
        link_send("outcome %s %s", name, outcome_of(result));
    else
        link_send_later("outcome %s %s", name, outcome_of(result));
    if (result == FETCH_OK)
        return;
    m->reason = fetch_result_name(result);
    if (link_is_greeted())
        report_about(&m->report, "not-fetched", slice_of(m->reason));
    if (result != FETCH_false_hit)
        ngx_log_error(NGX_LOG_WARN, m->control->request->connection->log, 0,
                      "peerd: sibling %s gave no copy (%s)", name, m->reason);
}

static void drop(cache_miss *m)
{
    fetch_end(&m->attempt->fetch);
    store_end(&m->attempt->writer);
    try_next(m);
}

/* Using a copy. */

static void count_copy(cache_miss *m)
{
    const sibling_copy *copy = &m->attempt->copy;
    m->has_copy = true;
    if (!copy->is_fresh) { /* which saves no fetch */
        link_send_later("count nginx_%s 1", fetch_result_name(FETCH_OK));
        return;
    }
    count(m, FETCH_OK);
    if (copy->is_error)
        return;
    u_char size[NGX_INT64_LEN + 1] = "-";
    if (copy->body_bytes >= 0)
        ngx_sprintf(size, "%L", copy->body_bytes);
    report_about(&m->report, "served", slice_of((const char *)size));
}

static void on_cut(sibling_fetch *fetch)
{
    count(attempt_of(fetch)->miss, fetch->failure);
}

static void relay(cache_miss *m, bool keeps)
{
    count_copy(m);
    relay_begin(m->control, &m->attempt->fetch, &m->attempt->copy, keeps, on_cut);
}

static bool can_relay(const cache_miss *m)
{
    return m->attempt->copy.is_fresh && m->pause.failure.status == 0;
}

/* With the copy in its cache, nginx does all that the site would with one of its own. */
static void go_on_storing(cache_miss *m)
{
    sibling_attempt *a = m->attempt;
    const bool was_whole = a->fetch.is_whole;
    const ngx_int_t result = a->writer.pool ? store_body(&a->writer, &a->fetch) : NGX_ERROR;
    const bool is_late = ngx_current_msec - a->fetch.began_ms > a->fetch.limits.handover_ms;
    if (result == NGX_AGAIN && !is_late)
        return;
    if (result == NGX_OK && report_check_copy(&m->report, a->copy.entry.head) != CD_COVERED_HARD &&
        store_commit(&a->writer)) {
        fetch_end(&a->fetch);
        count_copy(m);
        link_send("module stored");
        upstream_look_again(m->control);
    } else if (result == NGX_ERROR && was_whole && can_relay(m)) {
        store_end(&a->writer);
        relay(m, false);
    } else {
        if (a->fetch.failure != FETCH_OK)
            count(m, a->fetch.failure);
        drop(m);
    }
}

static void on_readable(sibling_fetch *fetch)
{
    cache_miss *m = attempt_of(fetch)->miss;
    ngx_connection_t *c = m->control->request->connection;
    go_on_storing(m);
    ngx_http_run_posted_requests(c);
}

static bool should_keep(const cache_miss *m)
{
    const ngx_http_upstream_t *u = m->control->upstream;
    const ngx_http_cache_t *cache = m->control->cache;
    /* A copy that is not kept would leave a stale one in place, or requests waiting on the lock. */
    const bool is_needed =
        u->cache_status == NGX_HTTP_CACHE_EXPIRED ||
        (cache->lock && !cache->updated && cache->node && cache->node->count > 1);
    return u->cacheable && m->attempt->copy.may_store && (m->keep != PEERD_KEEP_NO || is_needed);
}

static void use_copy(cache_miss *m)
{
    sibling_attempt *a = m->attempt;
    entry_head *entry = &a->copy.entry;
    if (a->copy.is_error) {
        fetch_end(&a->fetch);
        count_copy(m);
        upstream_to_error(m->control, a->copy.status, entry->fields.valid_sec);
        return;
    }
    if (!m->may_be_public)
        entry->fields.valid_msec = AUDIENCE_UNKNOWN;
    /* Rounding to this node's seconds may have taken the last of a fresh copy's lifetime. */
    const bool would_hit = a->fetch.is_whole && entry->fields.valid_sec >= ngx_time();
    if (can_relay(m) && (!should_keep(m) || !would_hit)) {
        relay(m, should_keep(m));
        return;
    }
    entry->note = report_note(&m->report, entry->head);
    if (entry->note.at)
        store_begin(&a->writer, m->subject.zone, entry, m->control->request->connection->log);
    a->fetch.readable = on_readable;
    go_on_storing(m);
}

/* Asking a sibling. */

/* Whether a purge, or a copy that this node has, leaves no use for the sibling's. */
static fetch_result check_age(cache_miss *m)
{
    sibling_copy *copy = &m->attempt->copy;
    time_t *valid_sec = &copy->entry.fields.valid_sec;
    const cd_cover cover =
        report_check_copy(&m->report, copy->is_error ? slice_of("") : copy->entry.head);
    if (cover == CD_COVERED_HARD || (cover == CD_COVERED_SOFT && copy->is_error))
        return FETCH_purged;
    if (cover == CD_COVERED_SOFT) {
        copy->is_fresh = false;
        *valid_sec = ngx_min(*valid_sec, ngx_time() - 1);
    }
    if (copy->is_error && m->pause.failure.status != 0)
        return FETCH_false_hit;
    const bool has_own = m->control->upstream->cache_status == NGX_HTTP_CACHE_EXPIRED;
    return !copy->is_fresh && has_own && copy->entry.fields.date <= m->control->cache->date
               ? FETCH_false_hit
               : FETCH_OK;
}

static fetch_result send_request(cache_miss *m)
{
    sibling_attempt *a = m->attempt;
    const main_settings *settings = settings_of(m->control->request);
    a->fetch.request = exchange_request(&a->exchange);
    if (!a->fetch.request.data)
        return a->exchange.stale ? FETCH_false_hit : FETCH_not_a_url;
    if (!siblings_route(settings, &a->exchange.offer, &a->fetch.route))
        return FETCH_no_address;
    a->fetch.limits = attempt_limits(settings, m->collapse_ms, ngx_current_msec - m->began_ms);
    if (m->control->location->origin_bytes_per_ms > 0)
        a->fetch.limits.origin_bytes_per_ms = m->control->location->origin_bytes_per_ms;
    return fetch_start(&a->fetch) ? FETCH_OK : FETCH_unreachable;
}

/* A sibling that has only other variants, or no stale copy of use here, has not misled us. */
static void count_failure(cache_miss *m, fetch_result result)
{
    const bool may_lack =
        m->attempt->exchange.stale || (m->subject.has_variant && m->topic == ABOUT_URL);
    if (result != FETCH_false_hit || !may_lack)
        count(m, result);
}

static void take_response(cache_miss *m, fetch_result result)
{
    sibling_attempt *a = m->attempt;
    response_head head = {0};
    if (result == FETCH_OK) {
        response_head_parse((slice){a->fetch.bytes, a->fetch.len}, &head);
        result = exchange_validate(&a->exchange, &a->fetch, &head, &a->copy);
    }
    if (result == FETCH_false_hit && head.wanted_vary.len > 0 && !m->subject.has_variant) {
        m->subject.variant =
            entry_variant_name(m->control->request, &m->subject.name, head.wanted_vary);
        m->subject.has_variant = true;
        fetch_end(&a->fetch);
        if (a->exchange.stale) { /* another sibling may have a newer copy of this variant */
            a->failed(m);
            return;
        }
        result = send_request(m);
        if (result == FETCH_OK)
            return;
    }
    if (result == FETCH_OK)
        result = check_age(m);
    if (result == FETCH_OK) {
        use_copy(m);
    } else {
        count_failure(m, result);
        drop(m);
    }
}

static void on_fetched(sibling_fetch *fetch, fetch_result result)
{
    cache_miss *m = attempt_of(fetch)->miss;
    ngx_connection_t *c = m->control->request->connection;
    ngx_http_set_log_request(c->log, m->control->request);
    take_response(m, result);
    ngx_http_run_posted_requests(c);
}

static void try_next(cache_miss *m)
{
    sibling_attempt *a = m->attempt;
    const bool is_late =
        m->tried > 0 && m->collapse_ms > 0 && ngx_current_msec - m->began_ms >= m->collapse_ms;
    while (m->offers.len > 0 && m->tried < MAX_OFFERS && !is_late) {
        m->tried++;
        if (!reply_parse_offer(slice_until(&m->offers, ','), &a->exchange.offer))
            continue;
        const fetch_result result = send_request(m);
        if (result == FETCH_OK)
            return;
        fetch_end(&a->fetch);
        count_failure(m, result);
    }
    a->failed(m);
}

bool attempt_begin(cache_miss *m, const acquire_reply *reply, const char *stale,
                   void (*failed)(cache_miss *m))
{
    ngx_http_request_t *r = m->control->request;
    if (!m->attempt)
        m->attempt = ngx_palloc(r->pool, sizeof *m->attempt);
    if (m->attempt)
        *m->attempt = (sibling_attempt){.fetch = {.log = r->connection->log, .done = on_fetched},
                                        .exchange = {m->control, &m->subject, .stale = stale,
                                                     .key = m->topic == ABOUT_VARIANT
                                                                ? subject_variant_key(&m->subject)
                                                                : key_of_url(m->subject.url)},
                                        .miss = m,
                                        .failed = failed};
    m->offers = slice_in_pool(r->pool, reply->text);
    if (!m->attempt || !m->offers.at)
        return false;
    m->keep = reply->keep;
    m->tried = 0;
    report_fetching(&m->report, false);
    if (!cd_fetch_id_parse(reply->fetch, &m->report.fetch))
        m->report.fetch = (cd_fetch_id){0};
    m->report.fetch.inherited = true;
    try_next(m);
    return true;
}
