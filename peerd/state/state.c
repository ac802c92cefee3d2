#include "peerd/state/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "digest/util/moment.h"
#include "peerd/node/events.h"
#include "peerd/state/load.h"
#include "peerd/state/writer.h"

enum {
    FLUSH_MS = 100,
    CONTROLLER_MS = 500,
    RETRY_MS = 5000,
    SLICE_BYTES = 512 << 10,
    BACKLOG_BYTES = 4 << 20,     /* a snapshot waits for the disk beyond this */
    MAX_QUEUED_BYTES = 64 << 20, /* beyond this, writing counts as failed */
    SLACK_BYTES = 4 << 20,
    HOLD_BYTES = 64,
};

struct state_store {
    node *node;
    node_observer observer;
    int dir_fd;
    writer *current;        /* NULL until a snapshot has been installed, and after a failure */
    writer *next;           /* the snapshot being built; changes go to both */
    unsigned next_shards;   /* how many shards the snapshot has so far */
    uint64_t history_bytes; /* in the last snapshot */

    uint64_t flush_ms;
    bool has_queued_purges;
    uint64_t controller_ms;
    uint64_t controller_events; /* the node's count when the controller was last saved */
    uint64_t retry_ms;
    int error;
    log_limit error_log;
};

static void fail(state_store *s, writer **w, int error)
{
    if (*w)
        writer_close(*w);
    if (w == &s->next)
        unlinkat(s->dir_fd, NEW_STATE_FILE, 0);
    *w = NULL;
    s->error = error;
    s->retry_ms = uv_now(s->node->loop) + RETRY_MS;
    log_limited(&s->error_log, LOG_LEVEL_ERROR,
                "cannot save the state in %s: %s; serving goes on, and saving is retried",
                s->node->config->state_dir, state_error(s));
}

const char *state_error(const state_store *s)
{
    if (!s || !s->error)
        return NULL;
    return s->error == ENOBUFS ? "the disk is too slow" : strerror(s->error);
}

/* Whether the writer exists and keeps up. */
static bool can_queue(state_store *s, writer **w)
{
    if (*w && writer_queue(*w)->bytes.len > MAX_QUEUED_BYTES + s->node->config->purge_log_bytes)
        fail(s, w, ENOBUFS);
    return *w != NULL;
}

static void put_relay_entry(void *blocks, cd_span entry)
{
    state_put_relay(blocks, entry);
}

static void on_relay_entry(void *context, cd_span entry)
{
    state_store *s = context;
    if (can_queue(s, &s->current))
        state_put_relay(writer_queue(s->current), entry);
    if (can_queue(s, &s->next))
        state_put_relay(writer_queue(s->next), entry);
    s->has_queued_purges = true;
}

static void put_change(const node *n, state_blocks *blocks, node_change change, const cd_key *key,
                       uint32_t expires)
{
    if (change != NODE_PURGED) {
        state_put_key(blocks, change == NODE_ADDED ? STATE_ADD : STATE_REMOVE, key, expires);
        return;
    }
    state_put_key(blocks, STATE_PURGE, key, node_hold_end(n, expires));
    cd_holds_save_key(n->holds, key, (cd_saver){put_relay_entry, blocks});
}

static void on_change(void *context, node_change change, const cd_key *key, uint32_t expires)
{
    state_store *s = context;
    if (can_queue(s, &s->current))
        put_change(s->node, writer_queue(s->current), change, key, expires);
    if (cd_key_shard(key) < s->next_shards && can_queue(s, &s->next))
        put_change(s->node, writer_queue(s->next), change, key, expires);
}

static void record_controller(state_store *s)
{
    cd_buf saved = {0};
    if (cd_publisher_save(s->node->publisher, &saved)) {
        if (s->current)
            state_put_controller(writer_queue(s->current), &saved);
        if (s->next)
            state_put_controller(writer_queue(s->next), &saved);
    }
    cd_buf_free(&saved);
    s->controller_events = s->node->counters.events;
    s->controller_ms = uv_now(s->node->loop) + CONTROLLER_MS;
}

static bool needs_snapshot(const state_store *s)
{
    const node *n = s->node;
    if (s->next || uv_now(n->loop) < s->retry_ms)
        return false;
    const uint64_t fresh_bytes = cd_keyset_count(node_keys(n)) * STATE_ADD_BYTES +
                                 cd_keyset_count(n->purged) * HOLD_BYTES +
                                 cd_relay_count(n->relay).log_bytes;
    const uint64_t limit_bytes = 2 * (fresh_bytes + s->history_bytes) + SLACK_BYTES;
    return !s->current || writer_poll(s->current).size_bytes > limit_bytes;
}

static void put_object(void *context, const cd_entry *entry)
{
    const state_store *s = context;
    put_change(s->node, writer_queue(s->next), NODE_ADDED, &entry->key,
               node_fresh_until(s->node, entry));
}

static void put_hold(void *context, const cd_entry *entry)
{
    const state_store *s = context;
    put_change(s->node, writer_queue(s->next), NODE_PURGED, &entry->key, entry->expires);
}

static void begin_snapshot(state_store *s)
{
    s->next_shards = 0;
    s->next = writer_open(s->dir_fd, 0);
    if (!s->next) {
        fail(s, &s->next, errno);
        return;
    }
    const cd_saver saver = {put_relay_entry, writer_queue(s->next)};
    cd_holds_save_history(s->node->holds, saver);
    s->history_bytes = writer_queue(s->next)->bytes.len;
    cd_relay_save_all(s->node->relay, saver);
    node_save_cache(s->node, saver);
}

/* Says whether it queued anything. */
static bool queue_shards(state_store *s)
{
    state_blocks *blocks = writer_queue(s->next);
    if (s->next_shards == CD_SHARDS || blocks->bytes.len >= BACKLOG_BYTES)
        return false;
    for (const size_t end = blocks->bytes.len + SLICE_BYTES;
         blocks->bytes.len < end && s->next_shards < CD_SHARDS; s->next_shards++) {
        cd_keyset_visit(node_keys(s->node), s->next_shards, put_object, s);
        cd_keyset_visit(s->node->purged, s->next_shards, put_hold, s);
    }
    if (s->next_shards == CD_SHARDS)
        record_controller(s);
    return true;
}

static void install_next(state_store *s)
{
    if (s->current)
        writer_close(s->current);
    s->current = s->next;
    s->next = NULL;
    if (s->error)
        log_say(LOG_LEVEL_INFO, "saving the state in %s again", s->node->config->state_dir);
    s->error = 0;
}

static bool advance_snapshot(state_store *s)
{
    if (!s->next)
        return false;
    CD_ASSERT(s->next != s->current && s->next_shards <= CD_SHARDS);
    const bool queued = queue_shards(s);
    const writer_status next = writer_poll(s->next);
    if (next.busy)
        return queued;
    if (next.error)
        fail(s, &s->next, next.error);
    else if (next.step == WRITER_INSTALL)
        install_next(s);
    else if (next.step == WRITER_SEAL)
        writer_start(s->next, WRITER_INSTALL);
    else
        writer_start(s->next, s->next_shards < CD_SHARDS ? WRITER_APPEND : WRITER_SEAL);
    return queued;
}

static void flush(state_store *s)
{
    const writer_status current = writer_poll(s->current);
    if (current.error) {
        fail(s, &s->current, current.error);
    } else if (!current.busy && writer_queue(s->current)->bytes.len > 0) {
        writer_start(s->current, WRITER_APPEND);
        s->flush_ms = uv_now(s->node->loop) + FLUSH_MS;
        s->has_queued_purges = false;
    }
}

void state_save_purges(state_store *s)
{
    if (s->has_queued_purges && s->current)
        flush(s);
}

bool state_work(state_store *s)
{
    const uint64_t now_ms = uv_now(s->node->loop);
    if (now_ms >= s->controller_ms && s->controller_events != s->node->counters.events)
        record_controller(s);
    if (needs_snapshot(s))
        begin_snapshot(s);
    if (s->current && now_ms >= s->flush_ms)
        flush(s);
    return advance_snapshot(s);
}

/* Runs a snapshot to its end without the loop, for when nothing is being served. */
static void snapshot_now(state_store *s)
{
    s->retry_ms = 0;
    state_work(s);
    while (s->next) {
        const bool queued = advance_snapshot(s);
        if (!queued && s->next)
            writer_wait(s->next);
    }
}

static void sync_parent(int dir_fd)
{
    const int parent = openat(dir_fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (parent < 0)
        return;
    fsync(parent);
    close(parent);
}

static bool open_directory(state_store *s, const char *path, cd_error *err)
{
    const bool created = mkdir(path, 0700) == 0;
    s->dir_fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (s->dir_fd < 0 || access(path, W_OK) != 0)
        return CD_FAIL(err, CD_IO, "%s; it must be a directory that peerd's user may write",
                       strerror(errno));
    if (created)
        sync_parent(s->dir_fd);
    if (flock(s->dir_fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
        return CD_FAIL(err, CD_IO, "another peerd is using it");
    return true;
}

state_store *state_start(node *n, cd_error *err)
{
    state_store *s = calloc(1, sizeof *s);
    uint64_t size_bytes;
    bool is_damaged;
    if (!s) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    s->node = n;
    bool ok = open_directory(s, n->config->state_dir, err);
    if (ok)
        ok = state_load(n, s->dir_fd, &size_bytes, &is_damaged, err);
    if (!ok) {
        cd_error_prefix(err, "state-dir %s", n->config->state_dir);
        if (s->dir_fd >= 0)
            close(s->dir_fd);
        free(s);
        return NULL;
    }
    unlinkat(s->dir_fd, NEW_STATE_FILE, 0);
    if (size_bytes > 0)
        s->current = writer_open(s->dir_fd, size_bytes);
    s->observer = (node_observer){on_change, s};
    node_observe(n, &s->observer);
    n->saver = (cd_saver){on_relay_entry, s};
    const bool is_outdated = cd_relay_start(n->relay, n->saver, is_damaged);
    if (is_damaged && n->config->purge_siblings) {
        log_say(LOG_LEVEL_ERROR, "purges may have been lost with the state, so the proxy may serve "
                                 "purged objects; no older copy is shared");
        node_distrust_older_copies(n, moment_now());
    }
    node_check_generation(n, size_bytes > 0 || is_damaged);
    if (is_outdated && s->current)
        begin_snapshot(s);
    if (!s->current || s->next)
        snapshot_now(s);
    return s;
}

static void seal_current(state_store *s)
{
    record_controller(s);
    writer_wait(s->current);
    writer_start(s->current, WRITER_SEAL);
    const int error = writer_wait(s->current).error;
    if (error)
        fail(s, &s->current, error);
}

bool state_stop(state_store *s, cd_error *err)
{
    if (!s)
        return true;
    if (s->next || !s->current)
        snapshot_now(s);
    if (s->current)
        seal_current(s);
    const bool saved = s->current != NULL;
    if (saved)
        writer_close(s->current);
    else
        cd_error_set(err, CD_IO, "the latest changes are lost, since %s could not be written: %s",
                     s->node->config->state_dir, state_error(s));
    s->node->saver = (cd_saver){0};
    close(s->dir_fd);
    free(s);
    return saved;
}
