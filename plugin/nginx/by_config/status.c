/* The plugin's part of peerd's status. */
#include "digest/util/json.h"
#include "plugin/nginx/by_config/feed.h"

nginx_index_metrics nginx_feed_totals(const nginx_feed *f)
{
    nginx_index_metrics total = {.admissions[NGINX_OTHER_ZONE] = f->traffic.other_zone};
    for (size_t i = 0; i < f->cache_count; i++) {
        const nginx_index_metrics *zone = nginx_index_get_metrics(f->caches[i].index);
        for (size_t fault = 0; fault < NGINX_FAULT_KINDS; fault++) {
            total.files[fault] += zone->files[fault];
            if (zone->files[fault] > 0)
                total.example[fault] = zone->example[fault];
        }
        for (size_t kind = 0; kind < NGINX_ADMISSION_KINDS; kind++)
            total.admissions[kind] += zone->admissions[kind];
        total.heeded_vary += zone->heeded_vary;
        total.ignored_vary += zone->ignored_vary;
        total.purges += zone->purges;
        total.purges_not_relayed += zone->purges_not_relayed;
        total.ttl_extended += zone->ttl_extended;
    }
    return total;
}

void nginx_count_fetch(nginx_feed *f, nginx_fetch fetch, const cd_key *url)
{
    f->traffic.fetches[fetch]++;
    if (url && fetch != NGINX_FETCHED)
        f->host->unshared(f->host->node, NOT_FETCHED, nginx_fetch_name(fetch), url, slice_of(""));
}

static json_t *cache_status(const nginx_cache *cache)
{
    const nginx_watcher_metrics *watcher = nginx_watcher_get_metrics(cache->watcher);
    const nginx_index_metrics *index = nginx_index_get_metrics(cache->index);
    uint64_t unusable = 0;
    for (size_t fault = NGINX_NO_FAULT + 1; fault < NGINX_FAULT_KINDS; fault++)
        unusable += index->files[fault];
    return json_pack("{so ss? sI sI sI sI sI sI}", "path", json_text(slice_of(cache->zone->dir)),
                     "error", watcher->read_error ? strerror(watcher->read_error) : NULL, "files",
                     (json_int_t)index->files[NGINX_NO_FAULT], "unusable_files",
                     (json_int_t)unusable, "purges", (json_int_t)index->purges,
                     "purges_not_relayed", (json_int_t)index->purges_not_relayed, "scans",
                     (json_int_t)watcher->scans, "overflows", (json_int_t)watcher->overflows);
}

/* The first zone is "cache", and any other "cache_NAME". */
json_t *nginx_status(const void *state)
{
    const nginx_feed *f = state;
    const nginx_traffic *t = &f->traffic;
    json_t *status =
        json_pack("{so so s{sI sI sI}}", "cache", cache_status(&f->caches[0]), "access_log",
                  tail_status(f->access_log), "routes", "asked", (json_int_t)t->asked, "served",
                  (json_int_t)t->served, "refused", (json_int_t)t->refused);
    for (size_t i = 1; i < f->cache_count; i++) {
        char name[sizeof "cache_" + NGINX_MAX_ZONE_LEN];
        snprintf(name, sizeof name, "cache_%s", f->caches[i].zone->name);
        json_object_set_new(status, name, cache_status(&f->caches[i]));
    }
    const nginx_index_metrics totals = nginx_feed_totals(f);
    nginx_report_admissions(status, totals.admissions);
    nginx_report_fetches(status, t->fetches, t->selected);
    return status;
}
