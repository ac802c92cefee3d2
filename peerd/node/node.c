#include "peerd/node/node.h"

enum { JOURNAL_SLACK_BYTES = 4 << 20 };

void node_publish(node *n)
{
    for (cd_message message; cd_publisher_poll(n->publisher, uv_now(n->loop), &message);) {
        cd_journal_append(n->journal, &message);
        n->journal_grew = true;
    }
}

void node_refresh(node *n)
{
    cd_message message;
    if (cd_publisher_refresh(n->publisher, &message))
        cd_journal_append(n->journal, &message);
}

void node_notify(const node *n, node_change change, const cd_key *key, uint32_t expires)
{
    for (const node_observer *o = n->observers; o; o = o->next)
        o->changed(o->context, change, key, expires);
}

void node_out_of_memory(node *n)
{
    log_limited(&n->memory_log, LOG_LEVEL_ERROR, "out of memory: some events are lost");
}

const cd_keyset *node_keys(const node *n)
{
    return cd_publisher_keys(n->publisher);
}

void node_observe(node *n, node_observer *observer)
{
    observer->next = n->observers;
    n->observers = observer;
}

static bool open_publisher(node *n, cd_error *err)
{
    cd_publisher_config settings = cd_publisher_defaults();
    settings.strategy = n->config->strategy;
    settings.capacity = (uint32_t)n->config->capacity;
    settings.budget_bytes = n->config->live.budget_bytes;
    settings.idle_bytes_per_s = n->config->live.idle_bytes_per_s;
    settings.miss_penalty = n->config->miss_penalty;
    settings.segment_ms = (uint64_t)(1000 * n->config->segment_s);
    const int status = uv_random(NULL, NULL, &settings.epoch, sizeof settings.epoch, 0, NULL);
    if (status != 0)
        return CD_FAIL(err, CD_IO, "cannot get random bytes: %s", uv_strerror(status));
    n->publisher = cd_publisher_new(&settings, err);
    return n->publisher != NULL;
}

bool node_open(node *n, uv_loop_t *loop, const config *c, mesh *m, cd_error *err)
{
    *n = (node){loop, c, m, .started_ms = uv_now(loop), .event_ms = uv_now(loop)};
    cd_lru_init(&n->fetch_times, sizeof(fetch_time), uv_hrtime());
    savings_init(&n->savings, uv_hrtime());
    n->hasher = cd_hasher_new(err);
    if (!n->hasher)
        return false;
    n->journal = cd_journal_new(JOURNAL_SLACK_BYTES);
    n->holds = cd_holds_new(uv_hrtime(), uv_now(loop));
    if (!n->journal || !n->holds)
        return CD_FAIL_MEMORY(err);
    n->purged = cd_holds_keys(n->holds);
    return open_publisher(n, err);
}

void node_close(node *n)
{
    listing_free(n->resync.listed);
    cd_lru_free(&n->fetch_times);
    savings_free(&n->savings);
    cd_holds_free(n->holds);
    cd_journal_free(n->journal);
    cd_publisher_free(n->publisher);
    cd_hasher_free(n->hasher);
}
