#include "plugin/squid/feed/feed.h"

#include <limits.h>
#include <stdlib.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"
#include "plugin/squid/feed/request.h"
#include "plugin/squid/feed/start.h"
#include "plugin/squid/store/store_log.h"
#include "plugin/squid/store/swap_state.h"

enum {
    QUERY_INTERVAL_MS = 3000,
    IDLE_EXTRA_MS = 12000, /* each query is a line in the site's access log */
    RETRY_MS = 1000,
    MAX_RETRY_MS = 60000, /* when the port answers, but not as the manager */
    ADDRESS_HISTORY_BYTES = 1 << 17,
    HISTORY_BYTES = 64 << 20,
    UNLISTED_HISTORY_BYTES = 1 << 30, /* of store.log, where it is the only record of a disk */
    REBUILD_MS = 600000, /* how long after its start Squid may still be writing a new swap.state */
    WRITE_LAG_MS = 2000,
    CONF_CHECK_MS = 1000,
};

static bool knows_layout(const squid_feed *f)
{
    return f->layout.started_s > 0;
}

static void note_time(squid_feed *f, uint64_t time_ms)
{
    if (f->is_this_run || time_ms < f->layout.started_ms)
        return;
    f->is_this_run = true;
    for (uint32_t dir = 0; dir < f->store->dir_count; dir++)
        squid_slots_reset_hand(f->store->rocks[dir]);
}

static bool on_store_line(void *context, slice line)
{
    squid_feed *f = context;
    const uint64_t time_ms = squid_log_time_ms(line);
    note_time(f, time_ms);
    if (f->is_listed && time_ms < f->listed_ms && tail_is_history(f->store_log))
        return true;
    return squid_store_log_line(f->store, line);
}

/* A port that failed may be one for interception or TLS, so another is tried if there is one. */
static void note_address(squid_feed *f, const squid_request *r)
{
    squid_address *address = &f->query.address;
    if (!f->wants_address || f->querying ||
        (r->local_port == address->where.port && slice_is(r->local_host, address->where.host)))
        return;
    const bool is_valid = squid_address_set(address, r->local_host, r->local_port);
    if (is_valid && f->store)
        f->wants_address = false;
}

static bool on_access_line(void *context, slice line)
{
    squid_feed *f = context;
    squid_request r;
    if (!squid_access_log_parse(line, &r))
        return false;
    note_address(f, &r);
    const bool is_new = !tail_is_history(f->access_log);
    if (!f->store || !(is_new || knows_layout(f)))
        return true;
    note_time(f, r.time_ms);
    if (!slice_is(r.hierarchy, "HIER_NONE"))
        f->plain_lines = r.detailed ? 0 : f->plain_lines + 1;
    if (slice_has(r.url, "/squid-internal-"))
        return true;
    f->was_active = true;
    /* Squid 6 logs a PURGE that it obeys as NONE_NONE. */
    const bool was_ignored = slice_starts(r.result, "NONE") && !slice_is(r.method, "PURGE");
    if (!slice_has(r.result, "DENIED") && !was_ignored && !slice_is(r.method, "CONNECT"))
        squid_feed_take_request(f, &r, is_new);
    return true;
}

/* At equal times the request goes first, as it should come before its own admission. */
static bool follow_logs(squid_feed *f)
{
    const bool more_requests = tail_fill(f->access_log);
    const bool more_events = tail_fill(f->store_log);
    for (slice request, event;;) {
        const bool has_request = tail_peek(f->access_log, &request);
        const bool has_event = tail_peek(f->store_log, &event);
        if ((!has_request && more_requests) || (!has_event && more_events))
            return true;
        if (!has_request && !has_event)
            return false;
        const bool request_first =
            !has_event || (has_request && squid_log_time_ms(request) <= squid_log_time_ms(event));
        tail_take(request_first ? f->access_log : f->store_log);
    }
}

void squid_feed_catch_up(squid_feed *f)
{
    if (f->phase == FEED_LIVE)
        follow_logs(f);
}

static void read_logs_now(void *context)
{
    squid_feed_catch_up(context);
}

squid_address squid_feed_control_port(const squid_feed *f)
{
    squid_address port = f->manager.where.port ? f->manager : f->query.address;
    if (port.where.port && !ip_is_v4(&port.ip))
        squid_address_set(&port, slice_of("127.0.0.1"), port.where.port);
    return port;
}

static squid_address purger_address(const void *context)
{
    return squid_feed_control_port(context);
}

static squid_store *purger_store(void *context)
{
    squid_feed *f = context;
    squid_feed_catch_up(f);
    return f->store;
}

static uint32_t dir_count(const squid_feed *f)
{
    const size_t given = f->settings->swap_states.count;
    return knows_layout(f) ? f->layout.dir_count
                           : (uint32_t)(given < SQUID_MAX_DIRS ? given : SQUID_MAX_DIRS);
}

/* The keys from the state directory are replaced only if Squid's stores are known. */
static bool is_resyncing(const squid_feed *f)
{
    return knows_layout(f) || dir_count(f) > 0;
}

static void close_swap_state(squid_feed *f)
{
    if (f->swap_state)
        fclose(f->swap_state);
    f->swap_state = NULL;
}

/* Loads a batch of one cache_dir's swap.state, and says whether more of it remains. */
static bool load_dir(squid_feed *f, uint32_t dir)
{
    if (f->store->rocks[dir]) {
        f->is_listed = false;
        return false;
    }
    char usual[PATH_MAX];
    snprintf(usual, sizeof usual, "%s/swap.state", f->layout.dirs[dir].path);
    const text_list *given = &f->settings->swap_states;
    const char *path = dir < given->count ? given->items[dir] : usual;
    cd_error err;
    if (!f->swap_state)
        f->swap_state = squid_swap_state_open(path, &err);
    if (f->swap_state) {
        if (squid_swap_state_load(f->swap_state, f->store, dir, &err))
            return true;
    }
    close_swap_state(f);
    if (err.code != CD_OK) {
        cd_error_prefix(&err, "%s", path);
        log_say(LOG_LEVEL_WARNING,
                "%s; of what Squid cached there earlier, only what store.log "
                "still has is advertised",
                err.text);
        f->load_error = err;
        f->is_listed = false;
    }
    return false;
}

static void evict_outdated(void *context, slice url)
{
    const squid_feed *f = context;
    if (f->host->site->purge_siblings)
        squid_purger_add(f->purger, url, (purge_ticket){0});
}

static bool begin_rebuild(squid_feed *f)
{
    squid_store *store = squid_store_new(f->host, &f->conf, knows_layout(f) ? &f->layout : NULL);
    if (!store)
        return false;
    store->evict = evict_outdated;
    store->evict_context = f;
    squid_reconciler_stop(&f->reconciler);
    close_swap_state(f);
    squid_store_free(f->store);
    f->store = store;
    squid_peer_list_expire(&f->peers);
    f->phase = FEED_LOADING;
    f->step = 0;
    f->load_error.code = CD_OK;
    f->is_this_run = false;
    f->is_listed = is_resyncing(f);
    const uint64_t now_ms = (uint64_t)clock_unix_s() * 1000;
    f->listed_ms = dir_count(f) == 0 || f->layout.started_ms + REBUILD_MS > now_ms
                       ? f->layout.started_ms
                       : now_ms - WRITE_LAG_MS;
    if (is_resyncing(f))
        f->host->begin_resync(f->host->node);
    return true;
}

/* Where a swap.state could not be read, keys from the state directory are better than none. */
static bool rebuild_batch(squid_feed *f)
{
    switch (f->phase) {
    case FEED_LOADING:
        if (f->step < dir_count(f)) {
            if (!load_dir(f, f->step))
                f->step++;
            return true;
        }
        tail_rewind(f->access_log, knows_layout(f) ? HISTORY_BYTES : 0);
        tail_rewind(f->store_log, f->is_listed ? HISTORY_BYTES : UNLISTED_HISTORY_BYTES);
        f->phase = FEED_REPLAYING;
        return true;
    case FEED_REPLAYING:
        if (!follow_logs(f)) {
            f->phase = FEED_ADOPTING;
            f->step = 0;
        }
        return true;
    case FEED_ADOPTING:
        if (is_resyncing(f) && !f->is_listed && f->step < CD_SHARDS) {
            squid_store_adopt(f->store, f->step, f->load_error.code != CD_OK);
            f->step++;
            return true;
        }
        if (is_resyncing(f))
            f->host->end_resync(f->host->node);
        f->has_replayed |= knows_layout(f);
        f->phase = FEED_LIVE;
        f->next_query_ms = 0; /* check the memory model at once */
        return false;
    default:
        return false;
    }
}

/* A cache_dir may be added later, and a rock store's process may be late to join the manager. */
static bool lacks_a_dir(const squid_feed *f)
{
    for (uint32_t dir = 0; dir < SQUID_MAX_DIRS; dir++)
        if (f->store->written_dirs >> dir & 1 && !*f->layout.dirs[dir].type)
            return true;
    return false;
}

static bool has_new_dir(const squid_layout *old, const squid_layout *now)
{
    for (uint32_t dir = 0; dir < now->dir_count; dir++)
        if (*now->dirs[dir].type && !*old->dirs[dir].type)
            return true;
    return false;
}

/* 0 after a success. A port that answers wrongly is retried with exponential backoff. */
static uint64_t retry_delay_ms(const squid_feed *f)
{
    if (!*f->query.error)
        return 0;
    if (f->query.is_down || f->retry_ms == 0)
        return RETRY_MS;
    return f->retry_ms < MAX_RETRY_MS / 2 ? 2 * f->retry_ms : MAX_RETRY_MS;
}

/* Returns whether the query found that Squid has restarted or has a new cache_dir. */
static bool finish_query(squid_feed *f)
{
    const squid_query *s = &f->query;
    f->querying = false;
    f->retry_ms = retry_delay_ms(f);
    f->next_query_ms = uv_now(f->host->loop) + (*s->error ? f->retry_ms : QUERY_INTERVAL_MS);
    if (*s->error && !*f->manager_error)
        log_say(LOG_LEVEL_WARNING,
                "cannot ask Squid's cache manager at %s: %s; if Squid is running, "
                "see `digestctl doctor`",
                endpoint_text(&s->address.where).text, s->error);
    memcpy(f->manager_error, s->error, sizeof f->manager_error);
    f->wants_address = *s->error && !f->settings->manager.port;
    if (*s->error)
        return false;
    f->manager = s->address;
    const bool is_new =
        s->layout.started_s != f->layout.started_s || has_new_dir(&f->layout, &s->layout);
    if (is_new)
        f->layout = s->layout;
    return is_new;
}

static void poll_manager(squid_feed *f)
{
    if (f->querying && !f->query.running) {
        if (finish_query(f)) {
            if (!begin_rebuild(f))
                f->layout.started_s = 0; /* out of memory: try again */
        } else if (!*f->manager_error && f->phase == FEED_LIVE && f->store->memory) {
            squid_memory_set_capacity(f->store->memory, f->query.layout.memory_bytes);
            squid_reconciler_check(&f->reconciler, f->store, &f->manager, &f->query.layout,
                                   f->count_when_asked);
        }
    }
    const bool is_idle =
        !f->was_active && !*f->manager_error && !f->reconciler.running && !f->reconciler.is_due;
    if (!f->querying && f->query.address.where.port &&
        uv_now(f->host->loop) >= f->next_query_ms + (is_idle ? IDLE_EXTRA_MS : 0)) {
        f->querying = true;
        f->was_active = false;
        f->count_when_asked = f->store->memory ? squid_memory_count(f->store->memory) : 0;
        squid_query_start(&f->query, f->host->loop, lacks_a_dir(f) ? 0 : f->layout.started_s);
    }
}

static void use_configured_port(squid_feed *f)
{
    const endpoint *port = &f->conf.plain_port;
    if (f->wants_address && !f->querying)
        squid_address_set(&f->query.address, slice_of(port->host), port->port);
}

static void poll_conf(squid_feed *f)
{
    if (uv_now(f->host->loop) < f->next_conf_check_ms)
        return;
    f->next_conf_check_ms = uv_now(f->host->loop) + CONF_CHECK_MS;
    squid_feed_check_start(f);
    if (!site_conf_is_outdated(&f->conf))
        return;
    site_conf_free(&f->conf);
    f->conf = site_conf_read(f->settings);
    use_configured_port(f);
    squid_peer_list_expire(&f->peers);
}

bool squid_feed_poll(squid_feed *f)
{
    if (f->phase != FEED_LIVE)
        return rebuild_batch(f);
    poll_conf(f);
    if (knows_layout(f) && !*f->manager_error)
        squid_peer_list_poll(&f->peers, &f->manager);
    const bool more = follow_logs(f);
    if (!more) /* the manager's counts are compared with ours, so be up to date */
        poll_manager(f);
    const bool is_sweeping = squid_reconciler_poll(&f->reconciler);
    return is_sweeping || more || f->phase != FEED_LIVE;
}

/* Finds Squid's port in the last logged miss, or in squid.conf. The daemon's loop is not running
 * yet. */
static void first_query(squid_feed *f)
{
    const endpoint *given = &f->settings->manager;
    f->wants_address = !squid_address_set(&f->query.address, slice_of(given->host), given->port);
    for (uint64_t bytes = ADDRESS_HISTORY_BYTES;
         bytes <= HISTORY_BYTES && !f->query.address.where.port; bytes *= 8) {
        tail_rewind(f->access_log, bytes);
        while (tail_poll(f->access_log))
            continue;
    }
    if (!f->query.address.where.port)
        use_configured_port(f);
    uv_loop_t loop;
    if (!f->query.address.where.port)
        return;
    if (uv_loop_init(&loop) != 0)
        return;
    squid_query_start(&f->query, &loop, 0);
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    finish_query(f);
}

static bool open_logs(squid_feed *f)
{
    const squid_settings *settings = f->settings;
    if (settings->store_log)
        f->store_log = tail_new(settings->store_log, true, on_store_line, f);
    if (settings->access_log)
        f->access_log = tail_new(settings->access_log, true, on_access_line, f);
    return (f->store_log || !settings->store_log) && (f->access_log || !settings->access_log);
}

squid_feed *squid_feed_start(const plugin_host *host, const squid_settings *settings)
{
    squid_feed *f = calloc(1, sizeof *f);
    if (!f)
        return NULL;
    f->host = host;
    f->settings = settings;
    f->conf = site_conf_read(settings);
    f->peers.host = host;
    f->awaited = squid_awaited_new(host, read_logs_now, f);
    f->purger = squid_purger_new(&(purger_source){host, purger_store, purger_address, f});
    bool ok = open_logs(f) && f->awaited && f->purger;
    if (ok) {
        first_query(f);
        ok = begin_rebuild(f);
    }
    if (!ok) {
        squid_feed_stop(f);
        return NULL;
    }
    while (rebuild_batch(f))
        continue;
    /* A PURGE shows in store.log too, so it is known before the next lookup is answered. */
    if (f->store_log)
        tail_watch(f->store_log, host->loop, read_logs_now);
    return f;
}

void squid_feed_stop(squid_feed *f)
{
    squid_query_stop(&f->query);
    squid_reconciler_stop(&f->reconciler);
    close_swap_state(f);
    tail_free(f->store_log);
    tail_free(f->access_log);
    squid_store_free(f->store);
    squid_awaited_free(f->awaited);
    squid_purger_free(f->purger);
    squid_peer_list_stop(&f->peers);
    site_conf_free(&f->conf);
    cd_buf_free(&f->url_room);
    free(f);
}
