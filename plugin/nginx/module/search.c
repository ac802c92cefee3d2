#include "plugin/nginx/module/search.h"

#include "plugin/nginx/module/attempt.h"

enum { MAX_USE_QUERIES = 8, USE_MEMORY_S = 120, MAX_LOOKS = 3 };

static ngx_http_request_t *request_of(const cache_miss *m)
{
    return m->control->request;
}

static bool has_origin_failed(const cache_miss *m)
{
    return m->pause.failure.status != 0;
}

static bool has_stale_copy(const cache_miss *m)
{
    return m->control->upstream->cache_status == NGX_HTTP_CACHE_EXPIRED;
}

/* The value of Peerd-Stale: which expired copies the site has a use for. NULL if none. */
static const char *usable_stale(const cache_miss *m)
{
    const ngx_http_upstream_conf_t *site = m->control->site;
    const ngx_uint_t cases =
        site->cache_use_stale & ~(ngx_uint_t)(NGX_CONF_BITMASK_SET | NGX_HTTP_UPSTREAM_FT_OFF);
    if (cases != 0 || site->cache_revalidate)
        return "1";
    return site->ignore_headers & NGX_HTTP_UPSTREAM_IGN_CACHE_CONTROL ? NULL : "stated";
}

static void go_to_origin(cache_miss *m)
{
    cancel_event(&m->timer);
    if (has_origin_failed(m)) {
        /* Reading a sibling's head has made the parser lose its place in the origin's. */
        if (m->pause.recv && m->attempt && m->attempt->copy.entry.head.at)
            upstream_look_again(m->control);
        else
            upstream_to_failure(m->control);
        return;
    }
    if (!m->control->upstream->cacheable)
        report_release(&m->report, "fetch-failed");
    report_fetching(&m->report, true);
    upstream_to_origin(m->control,
                       !m->first && !has_stale_copy(m) && usable_stale(m) && link_is_greeted());
}

/* The second look has found the sibling's stale copy, and the origin has only just failed. */
static void end_after_failure(cache_miss *m, origin_failure failure)
{
    const ngx_uint_t no_response = NGX_HTTP_UPSTREAM_FT_ERROR | NGX_HTTP_UPSTREAM_FT_TIMEOUT |
                                   NGX_HTTP_UPSTREAM_FT_INVALID_HEADER;
    const bool had_response = !(failure.kind & no_response);
    const bool allows_stale = (m->control->site->cache_use_stale & failure.kind) ||
                              (m->control->cache->stale_error && !had_response);
    if (has_stale_copy(m) && allows_stale)
        upstream_to_stale(m->control);
    else if (had_response)
        go_to_origin(m);
    else
        upstream_to_error(m->control, failure.status, 0);
}

static void on_timer(ngx_event_t *event)
{
    cache_miss *m = CONTAINER_OF(event, cache_miss, timer);
    ngx_connection_t *c = request_of(m)->connection;
    ngx_http_set_log_request(c->log, request_of(m));
    link_cancel(&m->query);
    if (m->first && has_origin_failed(m->first))
        end_after_failure(m, m->first->pause.failure);
    else
        go_to_origin(m);
    ngx_http_run_posted_requests(c);
}

static void stop_soon(cache_miss *m)
{
    ngx_post_event(&m->timer, &ngx_posted_events);
}

/* Asking peerd. */

static slice use_url(const cache_miss *m, u_char text[static NGINX_MAX_ZONE_LEN + 64])
{
    const u_char *end = ngx_sprintf(text, "nginx-use:%s:%*xs:%ui", m->subject.zone->name,
                                    sizeof m->subject.name, m->subject.name.bytes, m->use);
    return (slice){(const char *)text, (size_t)(end - text)};
}

/* A copy that was stored for this request, or for the one that it updates, is as new as any. */
static bool has_siblings_copy(const cache_miss *m)
{
    const ngx_http_request_t *r = request_of(m);
    const upstream_control *parent = r->background ? upstream_control_of(r->parent) : NULL;
    return m->first || (parent && parent->is_second_look);
}

static unsigned question_flags(const cache_miss *m)
{
    if (has_origin_failed(m))
        return PEERD_TAKE_STALE | PEERD_ORIGIN_FAILED;
    const bool takes_stale =
        usable_stale(m) && !m->was_offered_stale[m->topic] && !has_siblings_copy(m);
    const bool serves_while_updating =
        (m->control->site->cache_use_stale & NGX_HTTP_UPSTREAM_FT_UPDATING) ||
        m->control->cache->stale_updating;
    unsigned flags = takes_stale ? PEERD_TAKE_STALE : 0;
    if (has_stale_copy(m))
        flags |= PEERD_HAVE_STALE |
                 (serves_while_updating && !request_of(m)->background ? PEERD_NO_WAIT : 0);
    return flags;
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
    m->topic = about;
    peerd_question question = {0};
    if (about != ABOUT_USE) {
        question.flags = question_flags(m);
        question.attempt = m->asked[about] > 0 && !has_origin_failed(m) ? PEERD_AGAIN : PEERD_FIRST;
    }
    m->asked[about]++;
    /* peerd keeps each answer within `collapse`, and this keeps all of them together within it. */
    const ngx_msec_int_t left_ms =
        (ngx_msec_int_t)(m->began_ms + m->collapse_ms - ngx_current_msec);
    if (m->collapse_ms > 0 && left_ms <= 0) {
        stop_soon(m);
    } else if (!link_acquire(&m->query, &question, url)) {
        m->reason = "no_peerd";
        stop_soon(m);
    } else if (m->collapse_ms > 0) {
        ngx_add_timer(&m->timer, (ngx_msec_t)left_ms);
    }
}

static void raise_uses(ngx_http_cache_t *cache, ngx_uint_t uses)
{
    ngx_shmtx_lock(&cache->file_cache->shpool->mutex);
    if (!cache->updated && cache->node->uses < uses)
        cache->node->uses = uses & 0x3ff;
    ngx_shmtx_unlock(&cache->file_cache->shpool->mutex);
}

/*
 * proxy_cache_min_uses counts the uses on all nodes. Each use that is too early to store is
 * advertised under its number, so a request takes the first number that no sibling has.
 */
static void count_use(cache_miss *m, bool is_taken)
{
    ngx_http_cache_t *cache = m->control->cache;
    m->use += is_taken;
    raise_uses(cache, m->use);
    if (m->use >= cache->min_uses) {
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

/* None of an answer's siblings gave a copy. */
static void on_offers_failed(cache_miss *m)
{
    const bool were_stale = m->attempt->exchange.stale && !has_origin_failed(m);
    /* The first answer without stale copies is still to come. */
    m->asked[m->topic] -= were_stale;
    m->was_offered_stale[m->topic] |= were_stale;
    if (m->subject.has_variant && m->asked[ABOUT_VARIANT] == 0)
        ask(m, ABOUT_VARIANT);
    else if (m->asked[m->topic] <= 1 && (were_stale || !m->report.holds_variant) &&
             !has_origin_failed(m))
        ask(m, m->topic);
    else
        go_to_origin(m);
}

static void take_answer(cache_miss *m, const acquire_reply *reply)
{
    if (m->collapse_ms == 0 && reply->left_ms > 0)
        m->collapse_ms = ngx_current_msec - m->began_ms + reply->left_ms;
    const bool has_offers = reply->kind == ACQUIRE_SIBLING || reply->kind == ACQUIRE_STALE;
    if (m->topic == ABOUT_USE) {
        count_use(m, has_offers);
    } else if (reply->kind == ACQUIRE_BUSY && has_stale_copy(m)) {
        report_release(&m->report, "fetch-failed");
        m->reason = "updating";
        upstream_to_stale(m->control);
    } else if (has_offers) {
        if (!attempt_begin(m, reply, reply->kind == ACQUIRE_STALE ? usable_stale(m) : NULL,
                           on_offers_failed))
            go_to_origin(m);
    } else if (has_origin_failed(m)) {
        go_to_origin(m);
    } else {
        take_lease(m);
    }
}

static void on_answer(link_query *query, const acquire_reply *reply)
{
    cache_miss *m = CONTAINER_OF(query, cache_miss, query);
    ngx_connection_t *c = request_of(m)->connection;
    ngx_http_set_log_request(c->log, request_of(m));
    cancel_event(&m->timer);
    if (reply && reply->kind != ACQUIRE_ERROR) {
        take_answer(m, reply);
    } else {
        m->reason = "no_peerd";
        go_to_origin(m);
    }
    ngx_http_run_posted_requests(c);
}

void search_again(cache_miss *m)
{
    m->timer = own_event(on_timer, request_of(m)->connection->log);
    m->began_ms = ngx_current_msec;
    m->asked[ABOUT_URL] = m->asked[ABOUT_VARIANT] = 0;
    ask(m, m->subject.has_variant ? ABOUT_VARIANT : ABOUT_URL);
}

void search_begin(cache_miss *m)
{
    m->query.done = on_answer;
    if (m->looks < MAX_LOOKS && !(m->first && has_origin_failed(m->first))) {
        search_again(m);
        return;
    }
    m->timer = own_event(on_timer, request_of(m)->connection->log);
    stop_soon(m);
}

void search_cancel(cache_miss *m)
{
    link_cancel(&m->query);
    cancel_event(&m->timer);
    if (m->attempt) {
        fetch_end(&m->attempt->fetch);
        store_end(&m->attempt->writer);
    }
}
