#include "plugin/nginx/module/report.h"

#include "digest/purge/lines.h"
#include "digest/util/moment.h"
#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/removals.h"

static ngx_pool_t *pool_of(const miss_report *report)
{
    return report->control->request->pool;
}

/* The client still gets the response. Requests that wait on its lock fetch it again. */
static void stop_storing(miss_report *report)
{
    ngx_http_upstream_t *u = report->control->upstream;
    report->is_storing = false;
    u->cacheable = 0;
    u->pipe->temp_file->persistent = 0; /* in case it has yet to be made */
    report->cache->temp_file = 1;
    ngx_http_file_cache_free(report->cache, u->pipe->temp_file);
    report_release(report, "fetch-failed");
}

static void on_overtaken(arriving_copy *arriving)
{
    miss_report *report = CONTAINER_OF(arriving, miss_report, arriving);
    report->is_overtaken = true;
    /* After a 304, nginx takes the file to have been replaced, and leaves it stale. */
    report->cache->uniq = 0;
    if (report->is_storing)
        stop_storing(report);
}

/* A 304 would renew it, so a purge of its tags overtakes the fetch. */
static void read_stale_file(miss_report *report)
{
    const ngx_buf_t *start = report->cache->buf;
    nginx_file file;
    if (!start || !nginx_file_parse((cd_span){start->start, (size_t)(start->last - start->start)},
                                    &file, NULL))
        return;
    report->stale_note = file.note;
    report->stale_body_start = (off_t)report->cache->body_start;
    report->arriving.copy.tags = stamp_tags_of_head(pool_of(report), file.head, &file.note);
}

static bool is_forced_refresh(const upstream_control *control)
{
    return control->upstream->cache_status == NGX_HTTP_CACHE_BYPASS &&
           ngx_http_test_predicates(control->request, control->site->no_cache) == NGX_OK;
}

void report_begin(miss_report *report, const upstream_control *control)
{
    ngx_http_request_t *r = control->request;
    const miss_subject *subject = report->subject;
    report->control = control;
    report->cache = r->cache;
    report->arriving = (arriving_copy){{subject->url, stamp_public_url(r, subject)}, on_overtaken};
    if (control->upstream->cache_status == NGX_HTTP_CACHE_EXPIRED)
        read_stale_file(report);
    else if (link_follows_purges())
        removals_check_miss(subject, r->cache);
    if (!link_follows_purges() && is_forced_refresh(control))
        link_send("outdated %*s", NGX_SLICE(subject->url));
    report_fetching(report, true);
}

void report_fetching(miss_report *report, bool is_fetching)
{
    if (report->is_fetching != is_fetching && !link_follows_purges()) /* which reads no notes */
        link_send("module %s %*s", is_fetching ? "fetching" : "not-fetching",
                  NGX_SLICE(report->subject->url));
    report->is_fetching = is_fetching;
    report->is_storing = report->is_overtaken = false;
    report->fetch = is_fetching ? (cd_fetch_id){moment_now()} : (cd_fetch_id){.inherited = true};
    report->arriving.copy.fetch = report->fetch;
    if (is_fetching)
        purges_watch(&report->arriving);
    else
        purges_unwatch(&report->arriving);
}

void report_close(miss_report *report)
{
    report_fetching(report, false);
}

/* A released peerd would take it for a part of the name. */
static bool has_public_url(const miss_report *report)
{
    const slice url = report->arriving.copy.url;
    return link_is_greeted() && url.len > 0 &&
           url.len + report->subject->url.len < NGINX_MAX_URL_LEN;
}

void report_about(const miss_report *report, const char *event, slice argument)
{
    const slice url = report->arriving.copy.url;
    link_send_later("%s %*s%s%*s%s%*s", event, NGX_SLICE(argument), argument.len > 0 ? " " : "",
                    NGX_SLICE(report->subject->url), has_public_url(report) ? "\t" : "",
                    has_public_url(report) ? url.len : 0, url.at);
}

void report_release(miss_report *report, const char *event)
{
    const miss_subject *subject = report->subject;
    if (report->holds_url && has_public_url(report) && strcmp(event, "fetch-failed") != 0)
        link_send("%s %*s\t%*s", event, NGX_SLICE(subject->url),
                  NGX_SLICE(report->arriving.copy.url));
    else if (report->holds_url)
        link_send("%s %*s", event, NGX_SLICE(subject->url));
    if (report->holds_variant)
        link_send("%s %s", event, subject_variant_url(subject).text);
    report->holds_url = report->holds_variant = false;
}

static void release_unless_stored(miss_report *report, const upstream_control *control)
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

/* No node may share an older copy. peerd must hear this before it reads the new file. */
static void send_refresh(slice url, cd_moment moment)
{
    const cd_purge refresh = {
        .kind = CD_PURGE_URL, .text = url, .mode = CD_PURGE_REFRESH, .moment = moment};
    char command[sizeof "report " + sizeof(cd_words)];
    snprintf(command, sizeof command, "report %s", cd_purge_format(&refresh).text);
    link_send_now(command, refresh.text);
}

/* A node that has another variant asks for this one by its own key. */
static void report_refresh(const miss_report *report)
{
    miss_subject stored = *report->subject;
    send_refresh(stored.url, report->fetch.began);
    if (report->cache->vary.len == 0)
        return;
    stored.variant = entry_variant_name(report->control->request, &stored.name,
                                        slice_of_str(report->cache->vary));
    send_refresh(slice_of(subject_variant_url(&stored).text), report->fetch.began);
}

void report_response(miss_report *report, const upstream_control *control)
{
    const ngx_http_upstream_t *u = control->upstream;
    if (report->is_fetching)
        release_unless_stored(report, control);
    if (!u->cacheable || !u->buffering || control->request->cache != report->cache)
        return;
    cd_copy *copy = &report->arriving.copy;
    copy->fetch = report->fetch;
    copy->tags = stamp_tags_of_response(pool_of(report), u);
    if (report->is_overtaken || purges_check(copy) != CD_NOT_COVERED) {
        stop_storing(report);
        return;
    }
    if (u->cache_status == NGX_HTTP_CACHE_BYPASS && link_follows_purges())
        report_refresh(report);
    report->is_storing = true;
    purges_watch(&report->arriving);
    stamp_response(control->request, copy, control->site->buffer_size);
}

void report_streaming(const miss_report *report)
{
    miss_subject stored = *report->subject;
    memcpy(stored.variant.bytes, report->cache->variant, CD_KEY_BYTES);
    if (report->holds_url)
        link_send("streaming %*s", NGX_SLICE(stored.url));
    if (report->holds_variant && cd_key_equal(&stored.variant, &report->subject->variant))
        link_send("streaming %s", subject_variant_url(&stored).text);
}

static bool has_fresh_file(const miss_report *report, ngx_int_t code)
{
    const ngx_http_upstream_t *u = report->control->upstream;
    const ngx_http_cache_t *cache = report->cache;
    if (cache->valid_sec < ngx_time() || cache->error || report->is_overtaken)
        return false;
    if (u->cache_status == NGX_HTTP_CACHE_REVALIDATED)
        return true;
    if (code != 0 || !u->cacheable || !u->buffering || !cache->updated)
        return false;
    ngx_file_info_t info; /* nginx does not say whether it could rename the file */
    return ngx_file_info(cache->file.name.data, &info) == 0;
}

static void report_revalidation(miss_report *report)
{
    const ngx_http_cache_t *cache = report->cache;
    report->stale_note.fetch = report->fetch;
    if (report->stale_note.is_present)
        stamp_revalidated(report->control->request, cache, report->stale_body_start,
                          &report->stale_note);
    link_send("module revalidated %s %*xs", report->subject->zone->name, sizeof cache->key,
              cache->key);
}

/* peerd reads the file, and advertises its URL and its variant, which ends their leases. */
static void report_file(miss_report *report, const upstream_control *control)
{
    const ngx_http_cache_t *cache = report->cache;
    const ngx_uint_t status = control->upstream->cache_status;
    if (status == NGX_HTTP_CACHE_REVALIDATED)
        report_revalidation(report);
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
    const ngx_http_cache_t *cache = report->cache;
    const bool is_intercepted = control->site->intercept_errors && !u->header_sent &&
                                code == (ngx_int_t)u->headers_in.status_n;
    const bool may_go_on = (is_intercepted && code / 100 == 3) || code == NGX_DECLINED;
    if (has_fresh_file(report, code))
        report_file(report, control);
    else if (cache->error / 100 == 4)
        report_error(report, cache);
    else if (!may_go_on && u->headers_in.status_n > 0 && code < NGX_HTTP_INTERNAL_SERVER_ERROR)
        release_unless_stored(report, control);
    report_fetching(report, false);
    if (!may_go_on)
        report_release(report, "fetch-failed");
}

/* A sibling's copy. */

static cd_copy copy_with(const miss_report *report, slice head)
{
    cd_copy copy = report->arriving.copy;
    copy.fetch = report->fetch;
    copy.tags = stamp_tags_of_head(pool_of(report), head, &(nginx_note){0});
    return copy;
}

cd_cover report_check_copy(const miss_report *report, slice head)
{
    const cd_copy copy = copy_with(report, head);
    return purges_check(&copy);
}

slice report_note(const miss_report *report, slice head)
{
    const cd_copy copy = copy_with(report, head);
    const size_t limit = ngx_min(report->control->site->buffer_size, NGINX_MAX_HEAD_BYTES);
    const size_t used = report->cache->header_start + head.len;
    return stamp_note(pool_of(report), &copy, head, limit > used ? limit - used : 0);
}
