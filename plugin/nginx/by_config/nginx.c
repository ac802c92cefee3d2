#include "plugin/nginx/by_config/nginx.h"

#include <stdlib.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"
#include "plugin/nginx/by_config/feed.h"

enum { CLIENT_GONE = 499 }; /* nginx logs this, and may still store the response */
enum { MAX_IN_OTHER_ZONE = 65536 };

static bool parse_zone(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return nginx_zones_add(field, slice_of(text), err);
}

static bool parse_key_form(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return nginx_key_form_parse(slice_of(text), field, err);
}

static bool parse_base(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    return nginx_base_parse(slice_of(text), field, err);
}

static const option_type option_zone = {parse_zone};
static const option_type option_key_form = {parse_key_form};
static const option_type option_base = {parse_base};

#define AT(field) offsetof(nginx_settings, field)

static const option options[] = {
    {"nginx-cache-path", "TEXT", &option_zone, AT(zones),
     .help = "The site's proxy_cache_path: the directory and all that follows it; repeat for each "
             "zone"},
    {"nginx-cache-key", "TEXT", &option_key_form, AT(keys.form),
     .help = "The site's proxy_cache_key"},
    {"nginx-site", "URL", &option_base, AT(keys.base),
     .help = "The scheme and host of the site's URLs, for a key that lacks them"},
    {"nginx-access-log", "FILE", &option_text, AT(access_log),
     .help = "An access log for peerd, for requests"},
    {"nginx-sibling-listen", "ADDR:PORT", &option_endpoint, AT(sibling_listen),
     .help = "Where nginx serves the siblings (default port 3128 of peerd's address)"},
    {"nginx-router", "ADDR:PORT", &option_endpoint, AT(router), "127.0.0.1:3131",
     .help = "Where nginx routes its own misses; it takes the next port too"},
    {"nginx-spool", "DIR", &option_text, AT(spool),
     .help = "Where nginx holds a sibling's response until it is whole (default the cache's "
             "directory with -spool appended)"},
    {"nginx-deadline", "SECONDS", &option_number, AT(deadline_s), "0.1",
     .help = "How long nginx waits for peerd; it gives a sibling a second more", .min = 0.001,
     .max = 60},
    {0},
};

static bool url_of(const nginx_feed *f, slice key, cd_key *url_key)
{
    nginx_text url;
    if (!nginx_key_to_url(&f->settings->keys, key, &url))
        return false;
    *url_key = cd_key_of_url(f->host->hasher, url.at, url.len);
    return true;
}

/* Says whether some zone has the key's file, or may have and is yet to read it. */
static bool mark_used(const nginx_feed *f, slice key)
{
    bool may_have = false;
    for (size_t i = 0; i < f->cache_count; i++) {
        may_have |= nginx_index_used(f->caches[i].index, key);
        may_have |= !nginx_watcher_is_idle(f->caches[i].watcher);
    }
    return may_have;
}

/* Counts each object once, unless MAX_IN_OTHER_ZONE others have had hits since its last. */
static void count_hit_without_file(nginx_feed *f, const cd_key *url)
{
    f->traffic.logged_hits_unknown++;
    if (!cd_lru_find(&f->in_other_zone, cd_shorten(url))) {
        f->traffic.other_zone++;
        f->host->unshared(f->host->node, NOT_ADVERTISED, nginx_admission_name(NGINX_OTHER_ZONE),
                          url, slice_of(""));
    }
    cd_lru_use(&f->in_other_zone, cd_shorten(url), uv_now(f->host->loop));
    cd_lru_trim(&f->in_other_zone, MAX_IN_OTHER_ZONE);
}

static void take_hit(nginx_feed *f, slice key)
{
    const plugin_host *host = f->host;
    const uint64_t hash = XXH3_64bits(key.at, key.len);
    const uint32_t now = (uint32_t)clock_unix_s();
    nginx_recent_hit *recent = &f->recent[hash % NGINX_RECENT_HITS];
    if (recent->key_hash != hash || recent->second != now) {
        if (!url_of(f, key, &recent->url))
            return;
        const bool has_file = mark_used(f, key);
        if (!has_file)
            count_hit_without_file(f, &recent->url);
        recent->key_hash = hash;
        recent->second = has_file ? now : 0;
    }
    f->traffic.logged_hits++;
    /* A hit on an object that is not advertised is of no use to siblings, so it is a miss. */
    const bool shared = cd_keyset_find(host->keys(host->node), &recent->url);
    host->request(host->node, &recent->url, shared ? CD_HIT : CD_MISS);
}

static void note_bypass(const nginx_feed *f, slice key)
{
    for (size_t i = 0; i < f->cache_count; i++)
        nginx_watcher_note_bypass(f->caches[i].watcher, key);
}

static void take_other(nginx_feed *f, const nginx_request *request, slice key)
{
    cd_key url;
    if (!url_of(f, key, &url))
        return;
    if (slice_is(request->method, "PURGE")) {
        nginx_purges_take_request(f, request);
    } else if (slice_is(request->method, NGINX_LOG_FALLBACK)) {
        nginx_count_fetch(f, NGINX_NOT_DELIVERED, &url);
    } else if (!slice_is(request->cache_status, "-")) {
        if (slice_is(request->cache_status, "BYPASS"))
            note_bypass(f, key);
        else
            mark_used(f, key);
        if (request->status >= 400 && request->status != CLIENT_GONE)
            nginx_misses_abandon(&f->misses, &url);
        f->traffic.logged_misses += slice_is(request->cache_status, "MISS");
        f->host->request(f->host->node, &url, CD_MISS);
    }
}

static bool on_access_line(void *context, slice line)
{
    nginx_request request;
    if (!nginx_request_parse(line, &request))
        return false;
    if (request.key.overflowed)
        return true;
    if (slice_is(request.cache_status, "HIT"))
        take_hit(context, nginx_text_slice(&request.key));
    else
        take_other(context, &request, nginx_text_slice(&request.key));
    return true;
}

static void stop(void *state)
{
    nginx_feed *f = state;
    tail_free(f->access_log);
    nginx_access_stop(&f->access);
    nginx_purges_stop(f);
    nginx_misses_free(&f->misses);
    cd_lru_free(&f->in_other_zone);
    sibling_addresses_free(&f->addresses);
    for (size_t i = 0; i < f->cache_count; i++) {
        nginx_watcher_free(f->caches[i].watcher);
        nginx_index_free(f->caches[i].index);
    }
    free(f);
}

static bool open_cache(nginx_feed *f, const nginx_zone *zone, cd_error *err)
{
    nginx_cache *cache = &f->caches[f->cache_count++];
    cache->zone = zone;
    cache->index = nginx_index_new(&(nginx_index_owner){.host = f->host,
                                                        .zone = zone,
                                                        .keys = &f->settings->keys,
                                                        .misses = &f->misses,
                                                        .covered = nginx_applier_take_covered,
                                                        .applier = f->purges.applier});
    if (!cache->index)
        return CD_FAIL_MEMORY(err);
    cache->watcher = nginx_watcher_new(f->host->loop, zone, cache->index, err);
    return cache->watcher != NULL;
}

static bool open_sources(nginx_feed *f, cd_error *err)
{
    const nginx_settings *settings = f->settings;
    if (settings->access_log)
        f->access_log = tail_new(settings->access_log, true, on_access_line, f);
    if (settings->access_log && !f->access_log)
        return CD_FAIL_MEMORY(err);
    if (settings->zones.replaced > 0)
        log_say(LOG_LEVEL_WARNING, "two nginx-cache-paths have the same directory or keys_zone, so "
                                   "only the later one is used");
    f->purges.applier = nginx_applier_new(f->host, f->caches, &f->cache_count);
    if (!f->purges.applier)
        return CD_FAIL_MEMORY(err);
    /* Later scans remove what is gone by themselves. This is for the state directory's keys. */
    f->host->begin_resync(f->host->node);
    for (size_t i = 0; i < settings->zones.count; i++)
        if (!open_cache(f, &settings->zones.at[i], err))
            return false;
    nginx_caches_end_resync(f->host, f->caches, f->cache_count);
    if (!nginx_purges_start(f))
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool start(const plugin_host *host, const void *opaque, void **state, cd_error *err)
{
    const nginx_settings *settings = opaque;
    if (settings->zones.count == 0 && !settings->access_log && settings->keys.form.part_count == 0)
        return true;
    if (settings->zones.count == 0)
        return CD_FAIL(err, CD_INVALID,
                       "nginx-cache-path is missing; set it to the site's proxy_cache_path");
    if (!nginx_keys_check(&settings->keys, err))
        return false;
    nginx_feed *f = calloc(1, sizeof *f);
    if (!f)
        return CD_FAIL_MEMORY(err);
    f->host = f->addresses.host = host;
    f->settings = settings;
    f->access = (nginx_access){host, settings, &f->addresses};
    nginx_misses_init(&f->misses, uv_hrtime());
    cd_lru_init(&f->in_other_zone, sizeof(cd_lru_entry), uv_hrtime());
    if (!open_sources(f, err)) {
        stop(f);
        return false;
    }
    nginx_access_poll(&f->access);
    *state = f;
    return true;
}

/* Files first: nginx logs a request after it has stored the response. */
static bool follows_logs(const void *state)
{
    const nginx_feed *f = state;
    return f->access_log != NULL;
}

static bool poll_sources(void *state)
{
    nginx_feed *f = state;
    sibling_addresses_poll(&f->addresses);
    nginx_access_poll(&f->access);
    bool more_files = false;
    for (size_t i = 0; i < f->cache_count; i++)
        more_files |= nginx_watcher_poll(f->caches[i].watcher);
    const bool more_lines = tail_poll(f->access_log);
    const bool more_purges = nginx_purges_poll(f, !more_lines);
    return more_files || more_lines || more_purges;
}

static purge_response apply_purge(void *state, const cd_purge *purge)
{
    const nginx_feed *f = state;
    return nginx_applier_apply(f->purges.applier, purge);
}

const plugin nginx_plugin = {
    .name = "nginx",
    .title = "nginx",
    .options = options,
    .settings_bytes = sizeof(nginx_settings),
    .start = start,
    .poll = poll_sources,
    .follows_logs = follows_logs,
    .stop = stop,
    .status = nginx_status,
    .write_config = nginx_write_config,
    .diagnose = nginx_diagnose,
    .routes = nginx_routes,
    .apply_purge = apply_purge,
};
