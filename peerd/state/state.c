#include "peerd/state/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/core/assert.h"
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
};

struct state_store {
    node *node;
    node_observer observer;
    int dir_fd;
    writer *current;      /* NULL until a snapshot has been installed, and after a failure */
    writer *next;         /* the snapshot being built; changes go to both */
    unsigned next_shards; /* how many shards the snapshot has so far */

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

static void record_in(state_store *s, writer **w, state_record_type type, const cd_key *key,
                      uint32_t time)
{
    if (can_queue(s, w))
        state_put_key(writer_queue(*w), type, key, time);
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

static void on_change(void *context, node_change change, const cd_key *key, uint32_t expires)
{
    static const state_record_type types[] = {
        [NODE_ADDED] = STATE_ADD, [NODE_REMOVED] = STATE_REMOVE, [NODE_PURGED] = STATE_PURGE};
    state_store *s = context;
    record_in(s, &s->current, types[change], key, expires);
    if (cd_key_shard(key) < s->next_shards)
        record_in(s, &s->next, types[change], key, expires);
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
    const uint64_t keys = cd_keyset_count(node_keys(n)) + cd_keyset_count(n->purged);
    if (s->next || uv_now(n->loop) < s->retry_ms)
        return false;
    const uint64_t log_bytes = n->relay ? cd_relay_count(n->relay).log_bytes : 0;
    const uint64_t fresh_bytes = keys * STATE_ADD_BYTES + log_bytes;
    return !s->current || writer_poll(s->current).size_bytes > 2 * fresh_bytes + SLACK_BYTES;
}

static void put_object(void *blocks, const cd_entry *entry)
{
    state_put_key(blocks, STATE_ADD, &entry->key, entry->expires);
}

static void put_hold(void *blocks, const cd_entry *entry)
{
    state_put_key(blocks, STATE_PURGE, &entry->key, entry->expires);
}

/* Says whether it queued anything. */
static bool queue_shards(state_store *s)
{
    state_blocks *blocks = writer_queue(s->next);
    if (s->next_shards == CD_SHARDS || blocks->bytes.len >= BACKLOG_BYTES)
        return false;
    for (const size_t end = blocks->bytes.len + SLICE_BYTES;
         blocks->bytes.len < end && s->next_shards < CD_SHARDS; s->next_shards++) {
        cd_keyset_visit(node_keys(s->node), s->next_shards, put_object, blocks);
        cd_keyset_visit(s->node->purged, s->next_shards, put_hold, blocks);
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
    if (needs_snapshot(s)) {
        s->next_shards = 0;
        s->next = writer_open(s->dir_fd, 0);
        if (!s->next)
            fail(s, &s->next, errno);
        else if (s->node->relay)
            cd_relay_save_all(s->node->relay, put_relay_entry, writer_queue(s->next));
    }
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
    if (!s) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    s->node = n;
    bool ok = open_directory(s, n->config->state_dir, err);
    if (ok)
        ok = state_load(n, s->dir_fd, &size_bytes, err);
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
    if (n->relay)
        cd_relay_start(n->relay, on_relay_entry, s);
    if (!s->current)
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
    close(s->dir_fd);
    free(s);
    return saved;
}
