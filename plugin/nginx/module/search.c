#include "plugin/nginx/module/search.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/exchange.h"

enum {
    MAX_CANDIDATES = 3, /* of one answer */
    MAX_USE_QUERIES = 8,
    USE_MEMORY_S = 120,
};

static ngx_http_request_t *request_of(const cache_miss *m)
{
    return m->control->request;
}

static void go_to_origin(cache_miss *m)
{
    if (!m->pause.cacheable)
        report_release(&m->report, "fetch-failed");
    report_fetching(&m->report, true);
    upstream_to_origin(m->control);
}

static void on_fallback(ngx_event_t *event)
{
    cache_miss *m = CONTAINER_OF(event, cache_miss, fallback);
    ngx_connection_t *c = request_of(m)->connection;
    go_to_origin(m);
    ngx_http_run_posted_requests(c);
}

void search_fall_back(cache_miss *m)
{
    m->fallback = (ngx_event_t){.handler = on_fallback, .log = request_of(m)->connection->log};
    ngx_post_event(&m->fallback, &ngx_posted_events);
}

/* Asking peerd. */

static slice use_url(const cache_miss *m, u_char text[static NGINX_MAX_ZONE_LEN + 64])
{
    const u_char *end = ngx_sprintf(text, "nginx-use:%s:%*xs:%ui", m->subject.zone->name,
                                    sizeof m->subject.name, m->subject.name.bytes, m->use);
    return (slice){(const char *)text, (size_t)(end - text)};
}

static void ask(cache_miss *m, topic about)
{
    u_char text[NGINX_MAX_ZONE_LEN + 64];
    variant_url variant;
    slice url = m->subject.url;
    if (about == ABOUT_VARIANT) {
        variant = subject_variant_url(&m->subject);
        url = slice_of(variant.text);
    } else if (about == ABOUT_USE) {
        url = use_url(m, text);
    }
    const bool again = about != ABOUT_USE && m->asked[about] > 0;
    m->topic = about;
    m->asked[about]++;
    if (!link_acquire(&m->query, again ? "acquire-again" : "acquire", url))
        search_fall_back(m);
}

static void raise_uses(ngx_http_cache_t *cache, ngx_uint_t uses)
{
    ngx_shmtx_lock(&cache->file_cache->shpool->mutex);
    if (cache->node->uses < uses)
        cache->node->uses = uses & 0x3ff;
    ngx_shmtx_unlock(&cache->file_cache->shpool->mutex);
}

/*
 * proxy_cache_min_uses counts the uses on all nodes. Each use that is too early to store is
 * advertised under its number, so a request takes the first number that no sibling has.
 */
static void count_use(cache_miss *m, bool is_taken)
{
    ngx_http_cache_t *cache = request_of(m)->cache;
    m->use += is_taken;
    raise_uses(cache, m->use);
    if (m->use >= cache->min_uses) {
        report_fetching(&m->report, false);
        upstream_look_again(m->control);
    } else if (is_taken && m->asked[ABOUT_USE] < MAX_USE_QUERIES) {
        ask(m, ABOUT_USE);
    } else {
        u_char text[NGINX_MAX_ZONE_LEN + 64];
        const slice url = use_url(m, text);
        link_send("add-until %T %*s",
                  ngx_time() + ngx_min(cache->file_cache->inactive, USE_MEMORY_S), NGX_SLICE(url));
        go_to_origin(m);
    }
}

static void take_lease(cache_miss *m)
{
    m->report.holds_url |= m->topic == ABOUT_URL;
    m->report.holds_variant |= m->topic == ABOUT_VARIANT;
    /* A proxy without the module advertises no variants, only their URL. And whoever fetches the
     * first variant cannot know yet that the response varies, so it holds the URL's lease. */
    if (m->asked[ABOUT_URL] == 0)
        ask(m, ABOUT_URL);
    else if (m->use > 0)
        ask(m, ABOUT_USE);
    else
        go_to_origin(m);
}

/* Asking siblings. */

static void count_fetch(cache_miss *m, fetch_result result)
{
    link_send_later("count nginx_%s 1", fetch_result_name(result));
    link_send_later("outcome %s %s", m->sibling->name, result == FETCH_OK ? "hit" : "miss");
    if (result != FETCH_OK && result != FETCH_false_hit)
        ngx_log_error(NGX_LOG_WARN, request_of(m)->connection->log, 0,
                      "peerd: sibling %s gave no copy (%s)", m->sibling->name,
                      fetch_result_name(result));
}

static void count_served(const cache_miss *m, int64_t body_bytes)
{
    if (body_bytes >= 0)
        link_send_later("served %L %*s", body_bytes, NGX_SLICE(m->subject.url));
    else
        link_send_later("served - %*s", NGX_SLICE(m->subject.url));
}

static bool send_to_sibling(cache_miss *m)
{
    m->fetch->request = exchange_request(request_of(m), &m->subject);
    if (m->fetch->request.data && fetch_start(m->fetch))
        return true;
    fetch_end(m->fetch);
    return false;
}

static fetch_result begin_fetch(cache_miss *m)
{
    sibling_fetch *fetch = m->fetch;
    if (!siblings_route(settings_of(request_of(m)), m->sibling, &fetch->route))
        return FETCH_no_address;
    fetch->label.len = ngx_sock_ntop(&fetch->route.to.any, fetch->route.to.len, fetch->label.data,
                                     NGX_SOCKADDR_STRLEN, 1);
    return send_to_sibling(m) ? FETCH_OK : FETCH_unreachable;
}

static void try_next_sibling(cache_miss *m)
{
    while (m->candidates.len > 0 && m->tried < MAX_CANDIDATES) {
        size_t count;
        m->tried++;
        reply_parse_siblings(slice_until(&m->candidates, ','), m->sibling, 1, &count);
        if (count == 0)
            continue;
        const fetch_result result = begin_fetch(m);
        if (result == FETCH_OK)
            return;
        count_fetch(m, result);
    }
    if (m->subject.has_variant && m->asked[ABOUT_VARIANT] == 0)
        ask(m, ABOUT_VARIANT);
    else if (m->asked[m->topic] == 1 && !m->report.holds_variant)
        ask(m, m->topic);
    else
        go_to_origin(m);
}

/* A copy that is not kept would leave a stale one in place, or requests waiting on the lock. */
static bool should_keep(const cache_miss *m)
{
    const ngx_http_cache_t *cache = request_of(m)->cache;
    return m->keep != PEERD_KEEP_NO ||
           m->control->upstream->cache_status == NGX_HTTP_CACHE_EXPIRED ||
           (cache->lock && cache->node && cache->node->count > 1);
}

static void take_response(cache_miss *m, fetch_result result)
{
    sibling_fetch *fetch = m->fetch;
    response_head head = {0};
    sibling_copy copy;
    if (result == FETCH_OK) {
        response_head_parse((slice){fetch->bytes, fetch->len}, &head);
        result = exchange_validate(m->control, &m->subject, fetch, &head, &copy);
    }
    if (result == FETCH_false_hit && head.wanted_vary.len > 0 && !m->subject.has_variant) {
        m->subject.variant = entry_variant_name(request_of(m), &m->subject.name, head.wanted_vary);
        m->subject.has_variant = true;
        fetch_end(fetch);
        if (send_to_sibling(m))
            return;
        result = FETCH_unreachable;
    }
    /* A sibling that has only other variants of the URL has not misled us. */
    if (result != FETCH_false_hit || !m->subject.has_variant || m->topic == ABOUT_VARIANT)
        count_fetch(m, result);
    if (result != FETCH_OK) {
        fetch_end(fetch);
        try_next_sibling(m);
    } else if (copy.was_cacheable && head.entry.error_status > 0) {
        fetch_end(fetch);
        upstream_to_error(m->control, (ngx_uint_t)head.entry.error_status, copy.valid_sec);
    } else {
        copy.keeps = should_keep(m);
        count_served(m, copy.was_cacheable ? copy.body_bytes : head.content_length);
        upstream_to_sibling(m->control, fetch, &copy);
    }
}

/* Most misses ask no sibling, so this much is allocated only for those that do. */
typedef struct sibling_attempt {
    sibling_fetch fetch;
    peerd_sibling sibling;
    u_char label[NGX_SOCKADDR_STRLEN];
    cache_miss *miss;
} sibling_attempt;

static void on_fetched(sibling_fetch *fetch, fetch_result result)
{
    cache_miss *m = CONTAINER_OF(fetch, sibling_attempt, fetch)->miss;
    ngx_connection_t *c = request_of(m)->connection;
    ngx_http_set_log_request(c->log, request_of(m));
    take_response(m, result);
    ngx_http_run_posted_requests(c);
}

static bool prepare_attempt(cache_miss *m)
{
    ngx_http_request_t *r = request_of(m);
    sibling_attempt *attempt = ngx_palloc(r->pool, sizeof *attempt);
    if (!attempt)
        return false;
    attempt->fetch = (sibling_fetch){.label.data = attempt->label,
                                     .silence_ms = settings_of(r)->sibling_timeout_ms,
                                     .limit_ms = m->control->site->read_timeout,
                                     .log = r->connection->log,
                                     .done = on_fetched};
    attempt->miss = m;
    m->fetch = &attempt->fetch;
    m->sibling = &attempt->sibling;
    return true;
}

static void take_candidates(cache_miss *m, const acquire_reply *reply)
{
    char *list = ngx_pnalloc(request_of(m)->pool, reply->text.len + 1);
    if (!list || (!m->fetch && !prepare_attempt(m))) {
        go_to_origin(m);
        return;
    }
    m->candidates = (slice){memcpy(list, reply->text.at, reply->text.len), reply->text.len};
    m->keep = reply->keep;
    m->tried = 0;
    report_fetching(&m->report, false);
    try_next_sibling(m);
}

static void on_answer(link_query *query, const acquire_reply *reply)
{
    cache_miss *m = CONTAINER_OF(query, cache_miss, query);
    ngx_connection_t *c = request_of(m)->connection;
    ngx_http_set_log_request(c->log, request_of(m));
    if (!reply || reply->kind == ACQUIRE_ERROR)
        go_to_origin(m);
    else if (m->topic == ABOUT_USE)
        count_use(m, reply->kind == ACQUIRE_SIBLING);
    else if (reply->kind == ACQUIRE_SIBLING)
        take_candidates(m, reply);
    else
        take_lease(m);
    ngx_http_run_posted_requests(c);
}

void search_begin(cache_miss *m)
{
    m->query.done = on_answer;
    ask(m, m->subject.has_variant ? ABOUT_VARIANT : ABOUT_URL);
}

void search_cancel(cache_miss *m)
{
    link_cancel(&m->query);
    if (m->fallback.posted) {
        ngx_delete_posted_event(&m->fallback);
    }
    if (m->fetch)
        fetch_end(m->fetch);
}
