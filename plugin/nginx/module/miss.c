#include "plugin/nginx/module/miss.h"

#include "plugin/nginx/module/hits.h"
#include "plugin/nginx/module/search.h"

static void clean_up(void *data)
{
    cache_miss *m = data;
    search_cancel(m);
    const bool is_paused = m->control->pause == &m->pause && m->pause.state == UPSTREAM_PAUSED;
    if (is_paused)
        ngx_http_file_cache_free(m->control->request->cache, NULL);
    report_close(&m->report);
    /* A lease that outlasts a response is that of a redirect which led to nothing stored. */
    const bool was_redirected = m->control->upstream->headers_in.status_n > 0 && !m->sibling;
    report_release(&m->report, was_redirected ? "uncacheable" : "fetch-failed");
}

static void on_hit(upstream_control *control)
{
    hits_count(control->request->cache);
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

static bool may_ask_siblings(const upstream_control *control)
{
    const ngx_http_request_t *r = control->request;
    const ngx_http_upstream_t *u = control->upstream;
    const bool is_far_range = !u->cacheable && r->headers_in.range &&
                              control->site->cache_max_range_offset != NGX_MAX_OFF_T_VALUE;
    const bool stores_no_body = r->method == NGX_HTTP_HEAD && !control->site->cache_convert_head;
    const bool has_bad_file = u->request_sent;
    return u->cache_status != NGX_HTTP_CACHE_BYPASS && !is_far_range && !stores_no_body &&
           !has_bad_file && link_is_ready();
}

static bool on_missed(upstream_control *control)
{
    cache_miss *earlier = control->context;
    cache_miss *m = new_miss(control);
    control->context = m;
    if (!m)
        return false;
    const bool is_continued = inherit_leases(m, earlier);
    if (!is_continued)
        link_send_later("miss %*s", NGX_SLICE(m->subject.url));
    report_begin(&m->report, control);
    if (is_continued || !may_ask_siblings(control))
        return false;
    const ngx_http_cache_t *cache = control->request->cache;
    if (!control->upstream->cacheable && cache->node && cache->node->uses < cache->min_uses)
        m->use = cache->node->uses;
    control->pause = &m->pause;
    return true;
}

static void on_paused(upstream_control *control)
{
    search_begin(control->context);
}

static void on_responded(upstream_control *control)
{
    cache_miss *m = control->context;
    if (m)
        report_response(&m->report, control);
}

static void on_rejected(upstream_control *control)
{
    link_send_later("count nginx_%s 1", fetch_result_name(FETCH_invalid));
    search_fall_back(control->context);
}

static void on_finished(upstream_control *control, ngx_int_t code)
{
    cache_miss *m = control->context;
    if (m)
        report_end(&m->report, control, code);
}

static ngx_int_t run(ngx_http_request_t *r)
{
    static const upstream_events events = {on_hit,       on_missed,   on_paused,
                                           on_responded, on_rejected, on_finished};
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const upstream_control *earlier = upstream_control_of(r);
    return upstream_run(r, location->proxy_handler, &events, earlier ? earlier->context : NULL);
}

static void on_body(ngx_http_request_t *r)
{
    ngx_http_finalize_request(r, run(r));
}

ngx_int_t miss_content_handler(ngx_http_request_t *r)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const bool has_body = r->headers_in.content_length_n > 0 || r->headers_in.chunked;
    if (!(r->method & location->upstream->cache_methods) ||
        (has_body && !location->upstream->request_buffering))
        return location->proxy_handler(r);
    if (r->headers_in.content_length_n < 0 && !r->headers_in.chunked)
        return run(r);
    const ngx_int_t result = ngx_http_read_client_request_body(r, on_body);
    return result >= NGX_HTTP_SPECIAL_RESPONSE ? result : NGX_DONE;
}

const char *miss_sibling_name(const ngx_http_request_t *r)
{
    const upstream_control *control = upstream_control_of(r);
    if (!control || !control->pause || control->pause->state != UPSTREAM_TO_SIBLING)
        return NULL;
    const cache_miss *m = control->context;
    return m->sibling->name;
}
