#include "plugin/nginx/module/miss.h"

#include "digest/util/clock.h"
#include "plugin/nginx/module/arriving.h"
#include "plugin/nginx/module/audience.h"
#include "plugin/nginx/module/search.h"

enum {
    /* Siblings wait for a shorter download to end, and read a longer one as it arrives. */
    LONG_DOWNLOAD_MS = 500,
    TIMED_DOWNLOAD_BYTES = 1 << 20,
};

/* The control's own miss. Until it has missed, its context is that of an earlier upstream. */
static cache_miss *miss_of(const upstream_control *control)
{
    cache_miss *m = control->context;
    return m && m->control == control ? m : NULL;
}

static void end_download(cache_miss *m, download_state state)
{
    if (m->download != 0)
        arriving_end(settings_of(m->control->request), m->download, state);
    m->download = 0;
}

static void clean_up(void *data)
{
    cache_miss *m = data;
    search_cancel(m);
    end_download(m, DOWNLOAD_FAILED);
    if (m->control->pause == &m->pause && !m->control->upstream->cleanup)
        ngx_http_file_cache_free(m->control->cache, NULL);
    if (m->has_copy && m->keep == PEERD_KEEP_SPARE) {
        cd_key name = m->attempt->writer.name;
        if (m->pause.state == UPSTREAM_TO_SIBLING)
            memcpy(name.bytes, m->control->cache->key, sizeof name.bytes);
        store_demote(m->subject.zone, &name);
    }
    /* A lease that outlasts a response is that of a redirect which led to nothing stored. */
    const bool was_redirected = m->control->upstream->headers_in.status_n > 0 && !m->has_copy;
    report_release(&m->report, was_redirected ? "uncacheable" : "fetch-failed");
    report_close(&m->report);
}

/* The origin has failed, and the client gets the stale copy. */
static void report_stale_use(const cache_miss *m)
{
    if (m->report.stale_note.fetch.inherited && link_is_greeted())
        report_about(&m->report, "error-prevented", slice_of(""));
}

static void report_hits(const ngx_http_cache_t *cache, uint32_t count)
{
    link_send_hits("module hit %uD %V %*xs", count, &cache->file_cache->shm_zone->shm.name,
                   sizeof cache->key, cache->key);
}

ON_EVERY_HIT static void on_hit(upstream_control *control)
{
    static hit_sampler sampler;
    if (!control->cache && !control->is_second_look && hit_sampler_chooses(&sampler))
        report_hits(control->request->cache, hit_sampler_take(&sampler, clock_now_ms()));
    const cache_miss *m = miss_of(control);
    if (m && m->first && m->first->pause.failure.status != 0 &&
        control->upstream->cache_status == NGX_HTTP_CACHE_UPDATING) {
        control->upstream->cache_status = NGX_HTTP_CACHE_STALE;
        report_stale_use(m);
    }
}

static cache_miss *new_miss(upstream_control *control)
{
    ngx_http_cleanup_t *cleanup = ngx_http_cleanup_add(control->request, sizeof(cache_miss));
    if (!cleanup)
        return NULL;
    cache_miss *m = cleanup->data;
    *m = (cache_miss){.control = control, .report = {&m->subject}};
    if (!subject_read(control->request, &m->subject))
        return NULL;
    cleanup->handler = clean_up;
    return m;
}

/* A site may follow a redirect in another location, and store the result under the same key. */
static bool inherit_leases(cache_miss *m, cache_miss *earlier)
{
    if (!earlier || (!earlier->report.holds_url && !earlier->report.holds_variant))
        return false;
    if (m->subject.zone != earlier->subject.zone ||
        !cd_key_equal(&m->subject.name, &earlier->subject.name)) {
        report_release(&earlier->report, "uncacheable");
        return false;
    }
    m->subject = earlier->subject;
    m->report.holds_url = earlier->report.holds_url;
    m->report.holds_variant = earlier->report.holds_variant;
    earlier->report.holds_url = earlier->report.holds_variant = false;
    return true;
}

/* Why no sibling is asked, or NULL. */
static const char *reason_not_to_ask(const upstream_control *control)
{
    const ngx_http_request_t *r = control->request;
    const ngx_http_upstream_t *u = control->upstream;
    if (u->cache_status == NGX_HTTP_CACHE_BYPASS)
        return "bypass";
    if (!u->cacheable && r->headers_in.range &&
        control->site->cache_max_range_offset != NGX_MAX_OFF_T_VALUE)
        return "far_range";
    if (r->method == NGX_HTTP_HEAD && control->location->protocol == NGINX_HTTP &&
        !control->site->cache_convert_head)
        return "head";
    if (u->request_sent)
        return "bad_file";
    return link_is_ready() ? NULL : "no_peerd";
}

static bool on_missed(upstream_control *control)
{
    cache_miss *earlier = control->context;
    cache_miss *m = new_miss(control);
    control->context = m;
    control->cache->valid_msec = AUDIENCE_UNKNOWN;
    if (!m)
        return false;
    m->may_be_public = m->subject.is_real_url && !control->location->is_guarded &&
                       !(earlier && earlier->control->location->is_guarded);
    if (m->may_be_public)
        control->cache->valid_msec = audience_of(control->request);
    if (control->is_second_look && earlier) {
        m->first = earlier;
        m->looks = earlier->looks + 1;
    }
    const bool is_continued = inherit_leases(m, earlier);
    if (!is_continued && !m->first)
        link_send_later("miss %*s", NGX_SLICE(m->subject.url));
    report_begin(&m->report, control);
    const char *reason = reason_not_to_ask(control);
    m->reason = reason                                  ? reason
                : earlier && (is_continued || m->first) ? earlier->reason
                                                        : "not_held";
    if (is_continued || reason)
        return false;
    const ngx_http_cache_t *cache = control->cache;
    if (!control->upstream->cacheable && cache->node && cache->node->uses < cache->min_uses)
        m->use = cache->node->uses;
    control->pause = &m->pause;
    return true;
}

static void on_paused(upstream_control *control)
{
    search_begin(control->context);
}

/* The siblings that wait would each get the same error in turn, so they go at once. */
static void report_origin_failed(cache_miss *m)
{
    report_release(&m->report, link_is_greeted() ? "origin-failed" : "fetch-failed");
}

static void on_failed(upstream_control *control)
{
    report_origin_failed(control->context);
    search_again(control->context);
}

static void on_long_download(ngx_event_t *timer)
{
    cache_miss *m = CONTAINER_OF(timer, cache_miss, timer);
    const ngx_http_upstream_t *u = m->control->upstream;
    const ngx_temp_file_t *file = u->pipe->temp_file;
    const ngx_http_cache_t *cache = m->control->cache;
    if (cache->updated) /* a purge has overtaken it */
        return;
    if (file->offset < (off_t)cache->body_start) {
        ngx_add_timer(timer, LONG_DOWNLOAD_MS);
        return;
    }
    m->download =
        arriving_begin(settings_of(m->control->request), cache, file->file.name,
                       u->headers_in.chunked ? HTTP_ABSENT : u->headers_in.content_length_n);
    if (m->download != 0)
        report_streaming(&m->report);
}

static void on_responded(upstream_control *control)
{
    cache_miss *m = miss_of(control);
    const ngx_http_upstream_t *u = control->upstream;
    if (!m)
        return;
    if (!m->has_copy && !u->cacheable && u->headers_in.status_n >= NGX_HTTP_INTERNAL_SERVER_ERROR)
        report_origin_failed(m);
    report_response(&m->report, control);
    if (m->has_copy || !u->cacheable || !u->buffering)
        return;
    m->timer = own_event(on_long_download, control->request->connection->log);
    ngx_add_timer(&m->timer, LONG_DOWNLOAD_MS);
}

/* nginx reads a response that it stores as fast as that comes, however slow the client is. */
static void time_origin(const upstream_control *control)
{
    const ngx_http_upstream_t *u = control->upstream;
    if (u->cacheable && u->state && u->pipe->read_length >= TIMED_DOWNLOAD_BYTES)
        control->location->origin_bytes_per_ms =
            (double)u->pipe->read_length /
            (double)(u->state->response_time - u->state->header_time + 1);
}

static void on_finished(upstream_control *control, ngx_int_t code)
{
    cache_miss *m = miss_of(control);
    if (!m)
        return;
    search_cancel(m);
    end_download(m, code == NGX_OK ? DOWNLOAD_WHOLE : DOWNLOAD_FAILED);
    const bool has_failed =
        (code >= NGX_HTTP_INTERNAL_SERVER_ERROR && !control->upstream->header_sent) ||
        control->upstream->cache_status == NGX_HTTP_CACHE_STALE;
    if (control->upstream->cache_status == NGX_HTTP_CACHE_STALE)
        report_stale_use(m);
    if (!m->has_copy && has_failed)
        report_origin_failed(m);
    else if (!m->has_copy && code == NGX_OK)
        time_origin(control);
    report_end(&m->report, control, code);
}

ON_EVERY_HIT static ngx_int_t run(ngx_http_request_t *r)
{
    static const upstream_events events = {on_hit,    on_missed,    on_paused,
                                           on_failed, on_responded, on_finished};
    const upstream_control *earlier = upstream_control_of(r);
    return upstream_run(r, &events, earlier ? earlier->context : NULL);
}

static void on_body(ngx_http_request_t *r)
{
    ngx_http_finalize_request(r, run(r));
}

ON_EVERY_HIT ngx_int_t miss_content_handler(ngx_http_request_t *r)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const bool has_body = r->headers_in.content_length_n > 0 || r->headers_in.chunked;
    if (!location->proxy_handler)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    if (!location->upstream || !(r->method & location->upstream->cache_methods) ||
        (has_body && !location->upstream->request_buffering))
        return location->proxy_handler(r);
    if (r->headers_in.content_length_n < 0 && !r->headers_in.chunked)
        return run(r);
    const ngx_int_t result = ngx_http_read_client_request_body(r, on_body);
    return result >= NGX_HTTP_SPECIAL_RESPONSE ? result : NGX_DONE;
}

miss_outcome miss_outcome_of(const ngx_http_request_t *r)
{
    const upstream_control *control = upstream_control_of(r);
    if (!control)
        return (miss_outcome){0};
    const cache_miss *own = miss_of(control);
    const ngx_uint_t status = control->upstream->cache_status;
    const bool is_from_cache = status != NGX_HTTP_CACHE_MISS && status != NGX_HTTP_CACHE_EXPIRED;
    const cache_miss *giver = own && own->has_copy ? own : NULL;
    if (!giver && control->is_second_look && is_from_cache)
        giver = own ? own->first : control->context;
    if (!giver || !giver->has_copy)
        return (miss_outcome){.reason = own ? own->reason : NULL};
    const sibling_attempt *attempt = giver->attempt;
    return (miss_outcome){attempt->exchange.offer.sibling.name, attempt->copy.is_fresh,
                          attempt->copy.entry.fields.valid_sec - ngx_time()};
}
