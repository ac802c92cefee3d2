/* The library's publisher and a replica, joined by the bytes that peerd would send. */
#include <math.h>
#include <stdlib.h>

#include "digest/replay/strategy.h"
#include "digest/replica.h"

enum { TICK_MS = 250 };

typedef struct engine {
    cd_publisher *publisher;
    cd_replica *replica;
    bool has_timer;
    uint64_t now_ms;
    double worst_segment_bits;
} engine;

static void on_segment(void *context, const cd_tally *segment, const cd_tuning *used)
{
    (void)used;
    engine *e = context;
    e->worst_segment_bits = fmax(e->worst_segment_bits, (segment->sent_bits - segment->idle_bits) /
                                                            (double)segment->requests);
}

static void destroy(void *self)
{
    engine *e = self;
    if (!e)
        return;
    cd_publisher_free(e->publisher);
    cd_replica_free(e->replica);
    free(e);
}

static bool start(engine *e, const strategy_params *params, cd_error *err)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.strategy = params->name;
    config.capacity = params->capacity;
    config.budget_bytes = params->budget_bytes;
    config.idle_bytes_per_s = params->idle_bytes_per_s;
    config.miss_penalty = params->miss_penalty;
    config.accounting = params->accounting;
    config.on_segment = on_segment;
    config.context = e;
    e->has_timer = params->idle_bytes_per_s > 0;
    if (!e->has_timer)
        config.heartbeat_ms = 0;
    if (params->accounting == CD_ACCOUNT_MODEL)
        config.segment_ms = 0;
    if (!(e->publisher = cd_publisher_new(&config, err)))
        return false;

    cd_buf first = {0};
    e->replica = cd_replica_new(SIZE_MAX);
    const bool joined = e->replica && cd_publisher_snapshot(e->publisher, &first)
                            ? cd_replica_feed(e->replica, first.data, first.len, err)
                            : CD_FAIL_MEMORY(err);
    cd_buf_free(&first);
    return joined;
}

static void *create(const strategy_params *params, cd_error *err)
{
    engine *e = calloc(1, sizeof *e);
    if (e ? start(e, params, err) : CD_FAIL_MEMORY(err))
        return e;
    destroy(e);
    return NULL;
}

static bool deliver(engine *e, uint64_t now_ms, cd_error *err)
{
    e->now_ms = now_ms;
    for (cd_message message; cd_publisher_poll(e->publisher, now_ms, &message);)
        if (!cd_replica_feed(e->replica, message.bytes, message.len, err))
            return false;
    while (cd_publisher_work(e->publisher))
        continue;
    return true;
}

static bool step(void *self, const request *req, const cache_event *event, bool *said_yes,
                 cd_error *err)
{
    engine *e = self;
    while (e->has_timer && e->now_ms + TICK_MS < req->time_ms)
        if (!deliver(e, e->now_ms + TICK_MS, err))
            return false;
    *said_yes = cd_replica_test(e->replica, &req->key);
    cd_publisher_request(e->publisher, &req->key, CD_HIT_IF_HELD);
    if (event->evicted)
        cd_publisher_remove(e->publisher, &event->victim, CD_EVICTED);
    if (!event->hit && !cd_publisher_add(e->publisher, &req->key, CD_NEVER))
        return CD_FAIL_MEMORY(err);
    return deliver(e, req->time_ms, err);
}

static traffic report(const void *self)
{
    const engine *e = self;
    const cd_publisher_status status = cd_publisher_describe(e->publisher);
    return (traffic){status.total.sent_bits / 8, e->worst_segment_bits / 8, status.tuning};
}

const strategy strategy_engine = {
    .has_budget = true, .create = create, .destroy = destroy, .step = step, .report = report};
