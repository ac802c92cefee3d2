/* The library's publisher and a replica, joined by the bytes that peerd would send. */
#include <math.h>

#include "cabdigest/replica.h"
#include "digest/replay/sim/strategy.h"

enum { TICK_MS = 250 };

/* In a link's buffer, each is followed by its bytes. */
typedef struct delayed_message {
    uint64_t arrival_ms;
    size_t len;
} delayed_message;

typedef struct engine {
    cd_publisher *publisher;
    cd_replica *replica;
    uint64_t delay_ms;
    cd_buf link;      /* the messages on their way to the replica */
    size_t delivered; /* bytes at its start that have arrived */
    bool has_timer;
    uint64_t now_ms;
    uint64_t last_request; /* its number */
    uint32_t last_file;
    double worst_segment_bits;
    cd_buf *timeline;
} engine;

static void note_segment(engine *e, const cd_tally *segment, const cd_tuning *used, bool complete)
{
    const segment_record r = {e->last_request, e->last_file, complete, *segment, *used};
    if (e->timeline && segment->requests > 0)
        cd_buf_put(e->timeline, &r, sizeof r);
}

static void on_segment(void *context, const cd_tally *segment, const cd_tuning *used)
{
    engine *e = context;
    e->worst_segment_bits = fmax(e->worst_segment_bits, (segment->sent_bits - segment->idle_bits) /
                                                            (double)segment->requests);
    note_segment(e, segment, used, true);
}

static void stop(void *self)
{
    engine *e = self;
    cd_publisher_free(e->publisher);
    cd_replica_free(e->replica);
    cd_buf_free(&e->link);
}

static cd_publisher_config config_for(const digest_params *params)
{
    const sim_config *sim = params->config;
    cd_publisher_config config = cd_publisher_defaults();
    if (strategy_named(params->strategy)->is_static) {
        config.strategy = "cab";
        config.static_size_bits = (uint32_t)sim->static_size_bits;
        config.static_interval = sim->static_interval;
    } else {
        config.strategy = params->strategy;
    }
    config.capacity =
        params->capacity.in_bytes ? CD_CAPACITY_AUTO : (uint32_t)params->capacity.amount;
    config.budget_bytes = params->budget_bytes;
    config.idle_bytes_per_s = sim->idle_bytes_per_s;
    config.miss_penalty = params->miss_penalty;
    if (sim->idle_bytes_per_s <= 0)
        config.heartbeat_ms = 0;
    if (config_uses_model(sim)) {
        config.accounting = CD_ACCOUNT_MODEL;
        config.segment_ms = 0;
    }
    return config;
}

static bool start(void *self, const digest_params *params, cd_error *err)
{
    engine *e = self;
    cd_publisher_config config = config_for(params);
    config.on_segment = on_segment;
    config.context = e;
    e->has_timer = config.idle_bytes_per_s > 0;
    e->delay_ms = (uint64_t)ceil(1000 * params->config->delay_s - 1e-9);
    e->timeline = params->timeline;
    e->publisher = cd_publisher_new(&config, err);
    if (!e->publisher)
        return false;
    if (!cd_publisher_set_packet_overhead(e->publisher, params->packet_overhead_bytes, err))
        return false;
    cd_publisher_set_readers(e->publisher, params->readers);
    if (params->readers > 1) /* as peerd does when its first reader joins */
        cd_publisher_refresh(e->publisher, &(cd_message){0});

    e->replica = cd_replica_new(SIZE_MAX);
    if (!e->replica)
        return CD_FAIL_MEMORY(err);
    cd_buf first = {0};
    bool joined = cd_publisher_snapshot(e->publisher, &first);
    if (joined)
        joined = cd_replica_feed(e->replica, first.data, first.len, err);
    else
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    cd_buf_free(&first);
    return joined;
}

static bool send_message(engine *e, const cd_message *message, cd_error *err)
{
    if (e->delay_ms == 0)
        return cd_replica_feed(e->replica, message->bytes, message->len, err);
    const delayed_message delayed = {e->now_ms + e->delay_ms, message->len};
    cd_buf_put(&e->link, &delayed, sizeof delayed);
    cd_buf_put(&e->link, message->bytes, message->len);
    if (e->link.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool receive_messages(engine *e, uint64_t now_ms, cd_error *err)
{
    while (e->delivered < e->link.len) {
        delayed_message next;
        const uint8_t *at = e->link.data + e->delivered;
        memcpy(&next, at, sizeof next);
        if (next.arrival_ms > now_ms)
            break;
        if (!cd_replica_feed(e->replica, at + sizeof next, next.len, err))
            return false;
        e->delivered += sizeof next + next.len;
    }
    if (2 * e->delivered > e->link.len) {
        cd_buf_consume(&e->link, e->delivered);
        e->delivered = 0;
    }
    return true;
}

static bool publish(engine *e, uint64_t now_ms, cd_error *err)
{
    e->now_ms = now_ms;
    for (cd_message message; cd_publisher_poll(e->publisher, now_ms, &message);)
        if (!send_message(e, &message, err))
            return false;
    while (cd_publisher_work(e->publisher))
        continue;
    return true;
}

static bool wait_until(void *self, uint64_t time_ms, cd_error *err)
{
    engine *e = self;
    while (e->has_timer && e->now_ms + TICK_MS < time_ms) {
        if (!publish(e, e->now_ms + TICK_MS, err))
            return false;
        if (!receive_messages(e, e->now_ms, err))
            return false;
    }
    return receive_messages(e, time_ms, err);
}

static bool test(const void *self, const cd_key *key)
{
    return cd_replica_test(((const engine *)self)->replica, key);
}

static bool observe(void *self, const served_request *served, cd_error *err)
{
    engine *e = self;
    const cd_key *key = &served->request->key;
    if (served->number > e->last_request) { /* fetches end in any order */
        e->last_request = served->number;
        e->last_file = served->request->file;
    }
    cd_publisher_request(e->publisher, key, CD_HIT_IF_HELD);
    for (uint32_t i = 0; i < served->evictions; i++)
        cd_publisher_remove(e->publisher, &served->victims[i], CD_EVICTED);
    if (served->admitted && !cd_publisher_add(e->publisher, key, CD_NEVER))
        return CD_FAIL_MEMORY(err);
    return publish(e, served->time_ms, err);
}

static void expire(void *self, const cd_key *keys, size_t count)
{
    engine *e = self;
    for (size_t i = 0; i < count; i++)
        cd_publisher_remove(e->publisher, &keys[i], CD_EXPIRED);
}

static traffic finish(void *self)
{
    engine *e = self;
    const cd_publisher_status status = cd_publisher_describe(e->publisher);
    const cd_tally *total = &status.total;
    note_segment(e, &status.segment, &status.tuning, false);
    return (traffic){total->sent_bits / 8, total->full_digests + total->patches + total->heartbeats,
                     e->worst_segment_bits / 8, status.tuning, total->drops};
}

static void expect(const void *self, const cd_key *keys, size_t count)
{
    cd_publisher_prefetch(((const engine *)self)->publisher, keys, count);
}

const digest_ops engine_digest = {sizeof(engine), start,  stop,   wait_until, test,
                                  observe,        expire, finish, expect};
