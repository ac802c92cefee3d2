#include "plugin/nginx/module_feed/feed.h"

#include <stdlib.h>

#include "digest/util/log.h"
#include "digest/util/moment.h"

/* Takes a field that follows its zone's. */
static void describe_zone(slice field, slice value, const nginx_base *base, nginx_zone_use *use)
{
    if (slice_is(field, "key"))
        nginx_url_forms_add(&use->forms, value, base);
    if (slice_is(field, "keys"))
        snprintf(use->keys, sizeof use->keys, "%.*s", (int)value.len, value.at);
    use->has_default_key |= slice_is(field, "default-key");
    use->shares_stale |= slice_is(field, "stale");
    use->uses_stale |= slice_is(field, "stale") && slice_is(value, "any");
}

bool nginx_announcement_parse(slice text, nginx_announcement *announced, cd_error *err)
{
    nginx_base base = {0};
    announced->serves = slice_is(slice_trim(slice_until(&text, '\t')), "serves");
    announced->zone_count = 0;
    announced->why_no_zones = NGINX_IS_OFF;
    while (text.len > 0) {
        slice value = slice_until(&text, '\t');
        const slice field = slice_word(&value);
        const size_t count = announced->zone_count;
        value = slice_trim(value);
        if (slice_is(field, "site") && !nginx_base_parse(value, &base, err))
            return false;
        if (slice_is(field, "no-zones"))
            announced->why_no_zones =
                slice_is(value, "unbuffered") ? NGINX_IS_UNBUFFERED : NGINX_IS_UNCACHED;
        if (count > 0)
            describe_zone(field, value, &base, &announced->uses[count - 1]);
        if (!slice_is(field, "zone"))
            continue;
        if (count == NGINX_MAX_ZONES)
            return CD_FAIL(err, CD_TOO_LARGE, "has more than %d zones", NGINX_MAX_ZONES);
        if (!nginx_zone_parse(value, &announced->zones[count], err))
            return false;
        announced->uses[count] = (nginx_zone_use){0};
        announced->zone_count++;
    }
    return true;
}

static void close_caches(nginx_module_feed *f)
{
    for (size_t i = 0; i < f->cache_count; i++) {
        nginx_watcher_free(f->caches[i].watcher);
        nginx_index_free(f->caches[i].index);
    }
    f->cache_count = 0;
    if (f->applier)
        nginx_applier_restart(f->applier);
}

static bool open_caches(nginx_module_feed *f, cd_error *err)
{
    for (size_t i = 0; i < f->announced->zone_count; i++) {
        nginx_cache *cache = &f->caches[f->cache_count++];
        *cache = (nginx_cache){.zone = &f->announced->zones[i]};
        cache->index = nginx_index_new(&(nginx_index_owner){.host = f->host,
                                                            .zone = cache->zone,
                                                            .use = &f->announced->uses[i],
                                                            .misses = &f->misses,
                                                            .covered = nginx_applier_take_covered,
                                                            .applier = f->applier,
                                                            .ask = nginx_workers_ask,
                                                            .workers = &f->workers});
        if (!cache->index)
            return CD_FAIL_MEMORY(err);
        cache->watcher = nginx_watcher_begin(f->host->loop, cache->zone, cache->index, err);
        if (!cache->watcher)
            return false;
        nginx_watcher_ignore_rewrites(cache->watcher);
    }
    return true;
}

static bool watch_announced(nginx_module_feed *f, slice text, cd_error *err)
{
    if (!f->announced)
        f->announced = calloc(1, sizeof *f->announced);
    if (!f->applier)
        f->applier = nginx_applier_new(f->host, f->caches, &f->cache_count);
    if (!f->announced || !f->applier || !f->text)
        return CD_FAIL_MEMORY(err);
    return nginx_announcement_parse(text, f->announced, err) && open_caches(f, err);
}

/* Every worker announces, and so does every reload. Only a change is worth another scan. */
static void take_announcement(nginx_module_feed *f, slice text)
{
    if (f->text && slice_is(text, f->text) && f->fault.code == CD_OK)
        return;
    close_caches(f);
    free(f->text);
    f->text = strndup(text.at, text.len);
    f->fault.code = CD_OK;
    f->is_resyncing = watch_announced(f, text, &f->fault);
    if (f->is_resyncing) {
        f->host->begin_resync(f->host->node);
        return;
    }
    close_caches(f);
    log_say(LOG_LEVEL_ERROR, "cannot watch the zones of nginx's module: %s", f->fault.text);
}

/* Takes "ZONE NAME" off `rest`. NULL if that is malformed, or the zone was not announced. */
static const nginx_cache *parse_file(const nginx_module_feed *f, slice *rest, cd_key *name)
{
    const slice zone = slice_word(rest);
    if (!nginx_name_parse(slice_word(rest), name))
        return NULL;
    for (size_t i = 0; i < f->cache_count; i++)
        if (slice_is(zone, f->caches[i].zone->name))
            return &f->caches[i];
    return NULL;
}

/* Gives the key of the file's URL, or NULL if the file is not known yet. */
static const cd_key *touch(const nginx_module_feed *f, slice text, cd_key *name)
{
    const nginx_cache *cache = parse_file(f, &text, name);
    return cache ? nginx_index_touch(cache->index, name) : NULL;
}

static void take_hits(nginx_module_feed *f, slice text)
{
    uint64_t count;
    if (!slice_to_uint(slice_word(&text), 10, &count))
        return;
    cd_key key = {{0}};
    const cd_key *url = touch(f, text, &key);
    if (url)
        key = *url;
    f->hits += count;
    f->host->hits(f->host->node, &key, count);
}

static void catch_up(const nginx_module_feed *f)
{
    for (size_t i = 0; i < f->cache_count; i++)
        nginx_watcher_catch_up(f->caches[i].watcher);
}

static cd_key key_of(const nginx_module_feed *f, slice url)
{
    url = slice_trim(url);
    return cd_key_of_url(f->host->hasher, url.at, url.len);
}

/* From release 0.2's module. The URL's next file is dated from now, after any deletion so far. */
static void begin_fetch(nginx_module_feed *f, const cd_key *url)
{
    catch_up(f);
    for (size_t i = 0; i < f->cache_count; i++)
        nginx_index_missed(f->caches[i].index, slice_of(""), slice_of(""));
    nginx_misses_begin(&f->misses, url, false, moment_now());
}

/* Takes "CAUSE ZONE NAME [URL]". A worker that misses may tell of a file before inotify has. */
static void take_cause(const nginx_module_feed *f, slice text)
{
    static const char *const causes[NGINX_CAUSES] = {[NGINX_EVICTED] = "evicted",
                                                     [NGINX_REMOVED] = "removed",
                                                     [NGINX_UNKNOWN_CAUSE] = "unknown"};
    const slice word = slice_word(&text);
    cd_key name;
    const nginx_cache *cache = parse_file(f, &text, &name);
    const slice url = slice_word(&text);
    if (cache && url.len > 0)
        nginx_watcher_count_changes(cache->watcher);
    for (nginx_deletion_cause cause = 0; cache && cause < NGINX_CAUSES; cause++)
        if (slice_is(word, causes[cause]))
            nginx_index_explain(cache->index, &name, cause, url);
}

static void update_seen(const nginx_module_feed *f)
{
    if (f->applier)
        nginx_applier_set_seen(f->applier, nginx_workers_seen(&f->workers));
}

static void take_revalidation(const nginx_module_feed *f, slice text)
{
    cd_key name;
    const nginx_cache *cache = parse_file(f, &text, &name);
    catch_up(f); /* so that it is read after what happened before it */
    if (cache)
        nginx_watcher_note_rewrite(cache->watcher, &name);
}

static void take_line(void *state, module_link *link, slice text)
{
    nginx_module_feed *f = state;
    const slice word = slice_word(&text);
    cd_key name = {{0}};
    ip_address ip;
    if (slice_is(word, "hit")) {
        take_hits(f, text);
    } else if (slice_is(word, "served")) {
        touch(f, text, &name);
        f->served++;
    } else if (slice_is(word, "fetching")) {
        name = key_of(f, text);
        begin_fetch(f, &name);
    } else if (slice_is(word, "not-fetching")) {
        name = key_of(f, text);
        nginx_misses_abandon(&f->misses, &name);
    } else if (slice_is(word, "stored")) {
        catch_up(f); /* reading the file ends its lease */
    } else if (slice_is(word, "revalidated")) {
        take_revalidation(f, text);
    } else if (slice_is(word, "gone")) {
        take_cause(f, text);
    } else if (slice_is(word, "seen")) {
        nginx_workers_take_seen(&f->workers, link, slice_trim(text));
        update_seen(f);
    } else if (slice_is(word, "refused") && ip_parse(slice_trim(text), &ip)) {
        f->refused++;
        f->last_refused = ip_format(&ip);
    } else if (slice_is(word, "nginx")) {
        take_announcement(f, text);
    }
}

static void on_module_closed(void *state, const module_link *link)
{
    nginx_module_feed *f = state;
    nginx_workers_remove(&f->workers, link);
    update_seen(f);
}

static bool poll_caches(void *state)
{
    nginx_module_feed *f = state;
    bool more = false;
    bool has_scanned = true;
    for (size_t i = 0; i < f->cache_count; i++) {
        more |= nginx_watcher_poll(f->caches[i].watcher);
        has_scanned &= nginx_watcher_get_metrics(f->caches[i].watcher)->scans > 0;
    }
    if (f->is_resyncing && has_scanned) {
        f->is_resyncing = false;
        nginx_caches_end_resync(f->host, f->caches, f->cache_count);
    }
    if (f->applier)
        nginx_applier_poll(f->applier);
    return more;
}

static purge_response apply_purge(void *state, const cd_purge *purge)
{
    nginx_module_feed *f = state;
    const purge_response response =
        f->cache_count > 0 ? nginx_applier_apply(f->applier, purge) : PURGE_BUSY;
    if (response == PURGE_STARTED) {
        nginx_workers_announce(&f->workers, purge->number);
        update_seen(f);
    }
    return response;
}

static bool list_objects(void *state, object_visitor *visit, void *context)
{
    const nginx_module_feed *f = state;
    for (size_t i = 0; i < f->cache_count; i++)
        nginx_index_list_objects(f->caches[i].index, visit, context);
    return f->text != NULL;
}

static bool start(const plugin_host *host, const void *settings, void **state, cd_error *err)
{
    (void)settings;
    nginx_module_feed *f = calloc(1, sizeof *f);
    if (!f)
        return CD_FAIL_MEMORY(err);
    f->host = host;
    nginx_misses_init(&f->misses, uv_hrtime());
    *state = f;
    return true;
}

static void stop(void *state)
{
    nginx_module_feed *f = state;
    close_caches(f);
    nginx_applier_free(f->applier);
    nginx_workers_free(&f->workers);
    nginx_misses_free(&f->misses);
    free(f->announced);
    free(f->text);
    free(f);
}

const plugin nginx_module_plugin = {
    .name = "nginx_module",
    .settings_bytes = 1,
    .start = start,
    .poll = poll_caches,
    .stop = stop,
    .status = nginx_module_status,
    .diagnose = nginx_module_diagnose,
    .count = nginx_module_count,
    .apply_purge = apply_purge,
    .take_module_line = take_line,
    .module_closed = on_module_closed,
    .list_objects = list_objects,
};
