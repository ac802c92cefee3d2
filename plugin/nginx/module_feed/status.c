/* The nginx module's part of the status, of `digestctl doctor` and of `digestctl config`. */
#include <inttypes.h>

#include "digest/util/json.h"
#include "plugin/api/reasons.h"
#include "plugin/client/connect.h"
#include "plugin/nginx/module_feed/feed.h"

#define AS_WORKER "run peerd as the user of nginx's workers, who alone may read the cache"

static const unshared_reason reasons[NGINX_MODULE_COUNTS] = {
#define REASON(name, text, fix) {#name, text, fix},
#include "plugin/nginx/module_feed/reasons.def"
#undef REASON
};

void nginx_module_count(void *state, slice name, uint64_t amount)
{
    nginx_module_feed *f = state;
    if (!slice_is(slice_until(&name, '_'), "nginx"))
        return;
    for (size_t i = 0; i < NGINX_MODULE_COUNTS; i++)
        if (slice_is(name, i == NGINX_MODULE_FETCHED ? "fetched" : reasons[i].name))
            f->fetches[i] += amount;
}

static uint64_t count_unusable(const nginx_index_metrics *index)
{
    uint64_t unusable = 0;
    for (size_t fault = NGINX_NO_FAULT + 1; fault < NGINX_FAULT_KINDS; fault++)
        unusable += index->files[fault];
    return unusable;
}

static json_t *zone_status(const nginx_cache *cache)
{
    const nginx_watcher_metrics *watcher = nginx_watcher_get_metrics(cache->watcher);
    const nginx_index_metrics *index = nginx_index_get_metrics(cache->index);
    return json_pack("{so ss? sI sI sI sI}", "path", json_text(slice_of(cache->zone->dir)), "error",
                     watcher->read_error ? strerror(watcher->read_error) : NULL, "files",
                     (json_int_t)index->files[NGINX_NO_FAULT], "unusable_files",
                     (json_int_t)count_unusable(index), "purges", (json_int_t)index->purges,
                     "scans", (json_int_t)watcher->scans);
}

static json_t *keys_of_zones(const nginx_module_feed *f)
{
    json_t *keys = json_object();
    for (size_t i = 0; i < f->cache_count; i++) {
        char name[sizeof "cache key of " + NGINX_MAX_ZONE_LEN];
        snprintf(name, sizeof name, "cache key of %s", f->caches[i].zone->name);
        if (f->announced->uses[i].keys[0]) /* release 0.2's module does not say */
            json_object_set_new(keys, name, json_text(slice_of(f->announced->uses[i].keys)));
    }
    return keys;
}

/* NULL until a module has connected. */
json_t *nginx_module_status(const void *state)
{
    const nginx_module_feed *f = state;
    if (!f->text)
        return NULL;
    json_t *status = json_pack("{s{sI sI sI sI}}", "requests", "hits", (json_int_t)f->hits,
                               "fetched", (json_int_t)f->fetches[NGINX_MODULE_FETCHED], "served",
                               (json_int_t)f->served, "refused", (json_int_t)f->refused);
    for (size_t i = 0; i < f->cache_count; i++) {
        char name[sizeof "zone_" + NGINX_MAX_ZONE_LEN];
        snprintf(name, sizeof name, "zone_%s", f->caches[i].zone->name);
        json_object_set_new(status, name, zone_status(&f->caches[i]));
    }
    json_object_set_new(status, "must_match", keys_of_zones(f));
    uint64_t total = 0;
    for (size_t i = 0; i < NGINX_MODULE_COUNTS; i++)
        total += f->fetches[i];
    reasons_report(status, NOT_FETCHED, reasons, f->fetches, total);
    return status;
}

static void check_zone(const nginx_cache *cache, json_t *findings)
{
    const nginx_watcher_metrics *watcher = nginx_watcher_get_metrics(cache->watcher);
    const nginx_index_metrics *index = nginx_index_get_metrics(cache->index);
    const nginx_zone *zone = cache->zone;
    if (watcher->read_error)
        plugin_finding(findings, "nginx cache", AS_WORKER ", and where it sees the same files",
                       "cannot read %s: %s", zone->dir, strerror(watcher->read_error));
    else if (watcher->watch_error)
        plugin_finding(findings, "nginx cache", "raise fs.inotify.max_user_watches",
                       "cannot watch all of %s, so changes are seen late", zone->dir);
    else if (index->files[NGINX_UNREADABLE] > 0)
        plugin_finding(findings, "nginx cache", AS_WORKER, "%s",
                       index->example[NGINX_UNREADABLE].text);
    else
        plugin_finding(findings, "nginx cache", NULL,
                       "zone %s has %" PRIu64 " files, and %" PRIu64 " that nginx cannot use",
                       zone->name, index->files[NGINX_NO_FAULT], count_unusable(index));
}

void nginx_module_diagnose(const void *state, json_t *findings)
{
    static const char *const without_zones[] = {
        [NGINX_IS_OFF] = "add `peerd on;` around the locations that cache",
        [NGINX_IS_UNCACHED] =
            "no location that is peered has a cache; name one with proxy_cache or its like",
        [NGINX_IS_UNBUFFERED] =
            "turn proxy_buffering or its like on, since nginx caches nothing without it"};
    const nginx_module_feed *f = state;
    if (!f->text)
        return;
    if (f->fault.code != CD_OK) {
        plugin_finding(findings, "nginx module", "correct that, then reload nginx",
                       "its zones are not watched: %s", f->fault.text);
        return;
    }
    plugin_finding(findings, "nginx module",
                   f->cache_count > 0 ? NULL : without_zones[f->announced->why_no_zones],
                   "it shares %zu zones", f->cache_count);
    for (size_t i = 0; i < f->cache_count; i++)
        check_zone(&f->caches[i], findings);
    nginx_applier_diagnose(f->applier, findings);
    if (!f->announced->serves)
        plugin_finding(findings, "nginx siblings' port",
                       "add the server that `digestctl config nginx` prints",
                       "no server has peerd_serve");
    else if (f->refused > 0)
        plugin_finding(findings, "nginx siblings' port", NULL,
                       "%" PRIu64 " requests refused, the last from %s", f->refused,
                       f->last_refused.text);
}

static void put_directive(cd_buf *out, const char *name, const char *value)
{
    cd_buf_printf(out, "%s \"", name);
    for (const char *c = value; *c; c++)
        cd_buf_printf(out, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
    cd_buf_puts(out, "\";\n");
}

bool nginx_module_write_config(const site *where, uint16_t port, cd_buf *out)
{
    endpoint listen = where->listen;
    listen.port = port;
    cd_buf_printf(out,
                  "# Peering for %s, from `digestctl config nginx`, for the http block. It needs\n"
                  "# ngx_http_peerd_module.so, which Debian's package loads by itself.\n"
                  "peerd on;\n",
                  where->name);
    if (strcmp(where->socket_path, PEERD_DEFAULT_SOCKET) != 0)
        put_directive(out, "peerd_socket", where->socket_path);
    if (where->tls_cert || where->tls_ca)
        put_directive(out, "peerd_tls_ca", where->tls_ca ? where->tls_ca : "system");
    cd_buf_printf(out,
                  "\n# The port that siblings give as proxy=.\n"
                  "server {\n"
                  "    listen %s%s;\n"
                  "    peerd_serve;\n"
                  "    access_log off;\n",
                  endpoint_text(&listen).text, where->tls_cert ? " ssl" : "");
    if (where->tls_cert) {
        put_directive(out, "    ssl_certificate", where->tls_cert);
        put_directive(out, "    ssl_certificate_key", where->tls_key);
        cd_buf_puts(out, "    ssl_verify_client off;\n");
    }
    cd_buf_puts(out, "}\n");
    return true;
}
