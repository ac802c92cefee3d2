#include "peerd/node/node.h"

#include <stdlib.h>

#include "peerd/http/server.h"
#include "peerd/mesh/mesh.h"
#include "peerd/node/events.h"
#include "peerd/state/state.h"
#include "peerd/status/history.h"

enum { TICK_MS = 25, JOURNAL_SLACK_BYTES = 4 << 20 };

void node_publish(node *n)
{
    for (cd_message message; cd_publisher_poll(n->publisher, uv_now(&n->loop), &message);) {
        cd_journal_append(n->journal, &message);
        n->journal_grew = true;
    }
}

void node_refresh_if_unread(node *n)
{
    cd_message message;
    if (n->counters.readers == 0 && cd_publisher_refresh(n->publisher, &message))
        cd_journal_append(n->journal, &message);
}

static const cd_keyset *keys_of(const node *n)
{
    return cd_publisher_keys(n->publisher);
}

/* One slice of everything that takes long. Lookups are answered between slices. */
static void on_work(uv_idle_t *work)
{
    node *n = work->data;
    bool more = cd_publisher_work(n->publisher);
    for (size_t i = 0; plugin_at(i); i++)
        if (n->feeds[i] && plugin_at(i)->poll)
            more |= plugin_at(i)->poll(n->feeds[i]);
    more |= node_sweep(n);
    more |= n->state && state_work(n->state);
    node_publish(n);
    if (!more)
        uv_idle_stop(work);
}

static void on_tick(uv_timer_t *tick)
{
    node *n = tick->data;
    if (n->counters.events != n->events_seen)
        n->event_ms = uv_now(&n->loop);
    n->events_seen = n->counters.events;
    node_expire(n);
    mesh_tick(n->mesh);
    server_tick(n->server);
    history_tick(n->history, n);
    uv_idle_start(&n->work, on_work);
}

/* Readers are woken once for each turn of the loop, so that a burst of patches shares a packet. */
static void on_before_sleep(uv_prepare_t *before_sleep)
{
    node *n = before_sleep->data;
    if (n->journal_grew)
        server_wake_readers(n->server);
    n->journal_grew = false;
}

static bool open_publisher(node *n, cd_error *err)
{
    cd_publisher_config settings = cd_publisher_defaults();
    settings.strategy = n->config.strategy;
    settings.capacity = (uint32_t)n->config.capacity;
    settings.budget_bytes = n->config.live.budget_bytes;
    settings.idle_bytes_per_s = n->config.live.idle_bytes_per_s;
    settings.miss_penalty = n->config.miss_penalty;
    settings.segment_ms = (uint64_t)(1000 * n->config.segment_s);
    const int status = uv_random(NULL, NULL, &settings.epoch, sizeof settings.epoch, 0, NULL);
    if (status != 0)
        return CD_FAIL(err, CD_IO, "cannot get random bytes: %s", uv_strerror(status));
    return (n->publisher = cd_publisher_new(&settings, err)) != NULL;
}

static bool describe_site(node *n, cd_error *err)
{
    const config *c = &n->config;
    if (!path_make_absolute(c->socket_path, &n->socket_path))
        return CD_FAIL(err, CD_IO,
                       "cannot tell the working directory; give the socket's full path");
    /* The server and the mesh add the rest. */
    n->site = (site){.name = c->name, .socket_path = n->socket_path.text, .listen = c->listen};
    return true;
}

bool node_open(node *n, cd_error *err)
{
    n->started_ms = n->event_ms = uv_now(&n->loop);
    n->tick.data = n->work.data = n->before_sleep.data = n;
    uv_timer_init(&n->loop, &n->tick);
    uv_idle_init(&n->loop, &n->work);
    uv_prepare_init(&n->loop, &n->before_sleep);
    if (!describe_site(n, err) || !(n->hasher = cd_hasher_new(err)) || !open_publisher(n, err))
        return false;
    if (!(n->journal = cd_journal_new(JOURNAL_SLACK_BYTES)) ||
        !(n->purged = cd_keyset_new(uv_hrtime())) || !(n->history = history_new()))
        return CD_FAIL_MEMORY(err);
    n->host = (plugin_host){.node = n,
                            .loop = &n->loop,
                            .hasher = n->hasher,
                            .site = &n->site,
                            .add = node_add,
                            .remove = node_remove,
                            .request = node_request,
                            .keys = keys_of,
                            .purge = node_purge,
                            .begin_resync = node_begin_resync,
                            .end_resync = node_end_resync,
                            .outcome = node_outcome,
                            .lookup = node_lookup};
    uv_timer_start(&n->tick, on_tick, 0, TICK_MS);
    uv_prepare_start(&n->before_sleep, on_before_sleep);
    return true;
}

void node_close(node *n)
{
    uv_close((uv_handle_t *)&n->tick, NULL);
    uv_close((uv_handle_t *)&n->work, NULL);
    uv_close((uv_handle_t *)&n->before_sleep, NULL);
    node_abandon_resync(n);
    free(n->history);
    cd_keyset_free(n->purged);
    cd_journal_free(n->journal);
    cd_publisher_free(n->publisher);
    cd_hasher_free(n->hasher);
}

bool node_start_feeds(node *n, cd_error *err)
{
    for (size_t i = 0; plugin_at(i); i++)
        if (!plugin_at(i)->start(&n->host, n->config.plugin_settings[i], &n->feeds[i], err))
            return false;

    /* The first readers get all that the feeds found, in a digest of the right size. */
    while (node_sweep(n))
        continue;
    uv_update_time(&n->loop);
    node_publish(n);
    while (cd_publisher_work(n->publisher))
        continue;
    node_refresh_if_unread(n);
    return true;
}

void node_stop_feeds(node *n)
{
    for (size_t i = 0; plugin_at(i); i++) {
        if (n->feeds[i])
            plugin_at(i)->stop(n->feeds[i]);
        n->feeds[i] = NULL;
    }
}
