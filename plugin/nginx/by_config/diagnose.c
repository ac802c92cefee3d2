/* The checks of `digestctl doctor` that concern nginx. */
#include <errno.h>
#include <inttypes.h>

#include "plugin/api/finding.h"
#include "plugin/nginx/by_config/feed.h"

#define AS_WORKER "run peerd as the user of nginx's workers, who alone may read the cache"
#define SAME_PATH "set nginx-cache-path to all that the site's proxy_cache_path has"
#define SAME_KEY "set nginx-cache-key to the site's proxy_cache_key, then write the config again"

static void check_directory(const nginx_cache *cache, json_t *findings)
{
    const nginx_watcher_metrics *w = nginx_watcher_get_metrics(cache->watcher);
    const char *dir = cache->zone->dir;
    if (w->read_error)
        plugin_finding(findings, "nginx cache",
                       w->read_error == ENOENT ? "start nginx, or " SAME_PATH : AS_WORKER,
                       "cannot read %s: %s", dir, strerror(w->read_error));
    else if (w->watch_error)
        plugin_finding(findings, "nginx cache", "raise fs.inotify.max_user_watches",
                       "cannot watch all of %s, so changes are seen late", dir);
    else
        plugin_finding(findings, "nginx cache", NULL, "%s is watched", dir);
}

static void check_files(const nginx_index_metrics *index, json_t *findings)
{
    static const char *const fixes[] = {
        [NGINX_UNREADABLE] = AS_WORKER,
        [NGINX_MALFORMED] = "delete them; if new ones are the same, this nginx writes a format "
                            "that peerd does not know",
        [NGINX_MISPLACED] = SAME_PATH,
    };
    bool all_usable = true;
    for (size_t fault = NGINX_UNREADABLE; fault < COUNT_OF(fixes); fault++) {
        if (index->files[fault] > 0)
            plugin_finding(findings, "nginx files", fixes[fault], "%" PRIu64 " unusable, as %s",
                           index->files[fault], index->example[fault].text);
        all_usable &= index->files[fault] == 0;
    }
    if (all_usable)
        plugin_finding(findings, "nginx files", NULL, "%" PRIu64 " read",
                       index->files[NGINX_NO_FAULT] + index->files[NGINX_OTHER_KEY]);
}

static void check_admissions(const nginx_index_metrics *index, const nginx_traffic *t,
                             json_t *findings)
{
    enum { MANY_MISSES = 20 };
    uint64_t cached = 0;
    for (size_t kind = 0; kind < NGINX_ADMISSION_KINDS; kind++)
        cached += index->admissions[kind];
    if (cached == 0 && t->logged_misses >= MANY_MISSES)
        plugin_finding(
            findings, "nginx objects",
            "add an nginx-cache-path for the zone that proxy_cache names, and check that "
            "the origin's responses can be cached",
            "%" PRIu64 " misses have left none in the zones that are watched", t->logged_misses);
}

/* A few mismatches are normal: HEAD requests, very long URLs, and hits on a file just evicted. */
static void check_keys(const nginx_index_metrics *index, const nginx_traffic *t, json_t *findings)
{
    if (index->files[NGINX_OTHER_KEY] > index->files[NGINX_NO_FAULT])
        plugin_finding(findings, "nginx keys", SAME_KEY, "most files have other keys, as %s",
                       index->example[NGINX_OTHER_KEY].text);
    else
        plugin_finding(findings, "nginx keys",
                       t->logged_hits_unknown > t->logged_hits / 2
                           ? "add an nginx-cache-path for each zone, or " SAME_KEY
                           : NULL,
                       "%" PRIu64 " of %" PRIu64 " hits were on the file that the key names",
                       t->logged_hits - t->logged_hits_unknown, t->logged_hits);
}

static void check_log(const nginx_feed *f, json_t *findings)
{
    if (!f->access_log) {
        plugin_finding(findings, "nginx log", "set nginx-access-log, then write the config again",
                       "there is none, so no budget accrues from requests");
        return;
    }
    enum { FLUSHED_MS = 1000 };
    const bool is_line_due =
        f->traffic.asked > 0 && uv_now(f->host->loop) - f->traffic.first_asked_ms > FLUSHED_MS;
    json_t *log = tail_status(f->access_log);
    const char *error = json_string_value(json_object_get(log, "error"));
    const json_int_t lines = json_integer_value(json_object_get(log, "lines"));
    const json_int_t bad_lines = json_integer_value(json_object_get(log, "bad_lines"));
    if (error)
        plugin_finding(findings, "nginx log",
                       "load the config from `digestctl config nginx`, and let peerd's user read "
                       "the log",
                       "cannot read %s: %s", f->settings->access_log, error);
    else
        plugin_finding(
            findings, "nginx log",
            bad_lines > lines / 2 ? "give peerd a log of its own, in the format peerd"
            : lines == 0 && is_line_due
                ? "copy the generated access_log lines into the server or location; another "
                  "access_log there, or one that is off, overrides it"
                : NULL,
            "%lld lines, %lld of them not understood", lines, bad_lines);
    json_decref(log);
}

static void check_routing(const nginx_feed *f, json_t *findings)
{
    const nginx_traffic *t = &f->traffic;
    if (t->asked > 0 || t->logged_misses > 0)
        plugin_finding(findings, "nginx misses",
                       t->asked > 0
                           ? NULL
                           : "write the config again and reload nginx; its error log has the cause",
                       "%" PRIu64 " brought to peerd", t->asked);
    else
        plugin_warning(findings, "nginx misses",
                       "if nginx has had some, include the generated lines in the location that "
                       "caches, and reload it",
                       "none brought to peerd yet");
    nginx_access_diagnose(&f->access, findings);
    if (t->refused > 0)
        plugin_finding(findings, "nginx siblings' port", NULL,
                       "%" PRIu64 " requests refused, the last from %s", t->refused,
                       t->last_refused);
}

static void check_purges(const nginx_feed *f, const nginx_index_metrics *index, json_t *findings)
{
    nginx_applier_diagnose(f->purges.applier, findings);
    if (index->purges_not_relayed > 0)
        plugin_warning(findings, "nginx purges",
                       "if the siblings should drop them too, use `digestctl purge --all`, or "
                       "empty each node's cache",
                       "%" PRIu64 " files were deleted in bulk, and not purged from the siblings",
                       index->purges_not_relayed);
}

void nginx_diagnose(const void *state, json_t *findings)
{
    const nginx_feed *f = state;
    const nginx_index_metrics totals = nginx_feed_totals(f);
    const nginx_index_metrics *index = &totals;
    for (size_t i = 0; i < f->cache_count; i++)
        check_directory(&f->caches[i], findings);
    check_files(index, findings);
    check_admissions(index, &f->traffic, findings);
    check_keys(index, &f->traffic, findings);
    check_log(f, findings);
    check_routing(f, findings);
    check_purges(f, index, findings);
    if (index->ttl_extended > 0)
        plugin_finding(findings, "nginx lifetimes",
                       "take X-Accel-Expires out of proxy_ignore_headers in the location that has "
                       "the generated lines",
                       "%" PRIu64 " objects were kept for longer than their sender allowed",
                       index->ttl_extended);
}
