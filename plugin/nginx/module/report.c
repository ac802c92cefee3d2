#include "plugin/nginx/module/report.h"

#include "plugin/nginx/module/link.h"

void report_fetching(miss_report *report, bool is_fetching)
{
    if (report->is_fetching != is_fetching)
        link_send("module %s %*s", is_fetching ? "fetching" : "not-fetching",
                  NGX_SLICE(report->subject->url));
    report->is_fetching = is_fetching;
}

void report_release(miss_report *report, const char *event)
{
    const miss_subject *subject = report->subject;
    if (report->holds_url)
        link_send("%s %*s", event, NGX_SLICE(subject->url));
    if (report->holds_variant)
        link_send("%s %s", event, subject_variant_url(subject).text);
    report->holds_url = report->holds_variant = false;
}

void report_response(miss_report *report, const upstream_control *control)
{
    const ngx_http_upstream_t *u = control->upstream;
    if (u->cacheable && u->buffering)
        return;
    /* After an error, or proxy_no_cache for this one client, the next response may be cached. */
    const bool may_differ =
        u->headers_in.status_n >= NGX_HTTP_INTERNAL_SERVER_ERROR ||
        ngx_http_test_predicates(control->request, control->site->no_cache) != NGX_OK;
    report_release(report, may_differ ? "fetch-failed" : "uncacheable");
}

static bool has_fresh_file(const upstream_control *control, ngx_int_t code)
{
    const ngx_http_upstream_t *u = control->upstream;
    const ngx_http_cache_t *cache = control->request->cache;
    if (cache->valid_sec < ngx_time() || cache->error)
        return false;
    if (u->cache_status == NGX_HTTP_CACHE_REVALIDATED)
        return true;
    if (code != 0 || !u->cacheable || !u->buffering || !cache->updated)
        return false;
    ngx_file_info_t info; /* nginx does not say whether it could rename the file */
    return ngx_file_info(cache->file.name.data, &info) == 0;
}

/* peerd reads the file, and advertises its URL and its variant, which ends their leases. */
static void report_file(miss_report *report, const upstream_control *control)
{
    const ngx_http_cache_t *cache = control->request->cache;
    if (control->upstream->cache_status == NGX_HTTP_CACHE_REVALIDATED)
        link_send("module revalidated %s %*xs", report->subject->zone->name, sizeof cache->key,
                  cache->key);
    else
        link_send("module stored");
    report->is_fetching = report->holds_url = false;
    if (cache->vary.len > 0 &&
        memcmp(cache->variant, report->subject->variant.bytes, CD_KEY_BYTES) == 0)
        report->holds_variant = false;
}

/* nginx keeps an intercepted error in memory, so peerd sees neither it come nor go. */
static void report_error(miss_report *report, const ngx_http_cache_t *cache)
{
    const time_t until = ngx_min(cache->valid_sec + 1, ngx_time() + cache->file_cache->inactive);
    link_send("add-until %T %*s", until, NGX_SLICE(report->subject->url));
    report->holds_url = false;
}

void report_end(miss_report *report, const upstream_control *control, ngx_int_t code)
{
    const ngx_http_upstream_t *u = control->upstream;
    const ngx_http_cache_t *cache = control->request->cache;
    const bool is_intercepted = control->site->intercept_errors && !u->header_sent &&
                                code == (ngx_int_t)u->headers_in.status_n;
    const bool may_go_on = (is_intercepted && code / 100 == 3) || code == NGX_DECLINED;
    if (has_fresh_file(control, code))
        report_file(report, control);
    else if (cache->error / 100 == 4)
        report_error(report, cache);
    else if (!may_go_on && u->headers_in.status_n > 0 && code < NGX_HTTP_INTERNAL_SERVER_ERROR)
        report_response(report, control);
    report_fetching(report, false);
    if (!may_go_on)
        report_release(report, "fetch-failed");
}
