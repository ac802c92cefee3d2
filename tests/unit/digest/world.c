#include "tests/unit/digest/world.h"

#include <criterion/criterion.h>
#include <math.h>
#include <stdlib.h>

#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

enum {
    JOURNAL_SLACK_BYTES = 3000, /* small, so that frozen readers fall off the end */
    SILENCE_MS = 10000,
    MAX_READ_BYTES = 1500,
    DAY_S = 86400,
};

/* Far enough from zero for any run of jumps back. */
static const int64_t clock_start_ms = INT64_C(1) << 50;
static const int64_t calendar_start_s = 1700000000;

static uint32_t pick(world *w, uint32_t range)
{
    return cd_random_below(&w->seed, range);
}

/* True about once in this many seconds of a storm. */
static bool strikes(world *w, uint32_t mean_s)
{
    return w->stormy && pick(w, mean_s * 1000 / WORLD_STEP_MS) == 0;
}

static uint32_t unix_time(const world *w, const world_node *n)
{
    return (uint32_t)(calendar_start_s + (int64_t)w->now_ms / 1000 + n->calendar_skew_s);
}

/* Links. */

static void hang_up(world *w, world_link *link, uint64_t pause_ms)
{
    if (link->replica)
        cd_replica_end_stream(link->replica, NULL);
    link->connected = false;
    link->retry_at_ms = w->now_ms + pause_ms;
}

static void join(world_node *from, world_link *link)
{
    size_t len;
    if (!cd_journal_join(from->journal, false, &link->cursor, &len)) {
        cd_buf full = {0};
        cr_assert(cd_publisher_snapshot(from->publisher, &full));
        const uint64_t version = cd_publisher_describe(from->publisher).stamp.version;
        cd_journal_append_snapshot(from->journal,
                                   &(cd_message){CD_MESSAGE_FULL, full.data, full.len, version});
        cd_buf_free(&full);
        cr_assert(cd_journal_join(from->journal, false, &link->cursor, &len));
    }
}

static void dial(world *w, world_node *from, world_link *link)
{
    const cd_replica_status held = cd_replica_describe(link->replica);
    const bool resumed = held.in_step && !link->wants_full &&
                         held.stamp.epoch == from->config.epoch &&
                         cd_journal_resume(from->journal, held.stamp.version, &link->cursor);
    if (!resumed)
        join(from, link);
    link->free_bytes = resumed ? 0 : cd_journal_backlog(from->journal, &link->cursor);
    ++*(resumed ? &w->counters.resumptions : &w->counters.joins);
    link->connected = true;
    link->active_ms = link->heard_ms = w->now_ms;
}

static bool receive(const world *w, world_link *link, const uint8_t *bytes, size_t len)
{
    const cd_replica_status before = cd_replica_describe(link->replica);
    const bool ok = cd_replica_feed(link->replica, bytes, len, NULL);
    const cd_replica_status after = cd_replica_describe(link->replica);
    link->active_ms = w->now_ms;
    if (after.full_digests + after.patches + after.heartbeats >
        before.full_digests + before.patches + before.heartbeats)
        link->heard_ms = w->now_ms;
    link->wants_full = after.inside_patch && w->now_ms - link->heard_ms >= SILENCE_MS;
    return ok && !link->wants_full;
}

/* Bytes come in pieces of any size. In a storm some never come, and some come changed. */
static void carry(world *w, const world_node *from, world_link *link)
{
    uint8_t bytes[MAX_READ_BYTES];
    while (link->connected) {
        const size_t room = 1 + pick(w, pick(w, 4) ? MAX_READ_BYTES : 20);
        const size_t len = cd_journal_read(from->journal, &link->cursor, bytes, room);
        if (len == 0)
            return;
        const size_t free_bytes = len < link->free_bytes ? len : link->free_bytes;
        link->free_bytes -= free_bytes;
        link->charged_bytes += len - free_bytes;

        const bool harmed = w->stormy && pick(w, 300) == 0;
        w->counters.losses += harmed;
        if (harmed && pick(w, 2))
            continue;
        if (harmed)
            bytes[pick(w, (uint32_t)len)] ^= (uint8_t)(1 + pick(w, 255));
        if (!receive(w, link, bytes, len)) {
            w->counters.recoveries++;
            hang_up(w, link, pick(w, 1000));
        }
    }
}

static void step_link(world *w, world_node *from, world_link *link)
{
    if (!link->replica || !from->publisher)
        return;
    if (strikes(w, 60)) {
        w->counters.cuts++;
        hang_up(w, link, pick(w, pick(w, 4) ? 1000 : 30000));
    }
    if (strikes(w, 200))
        link->frozen_until_ms = w->now_ms + pick(w, 30000);
    if (w->now_ms < link->frozen_until_ms)
        return;
    if (!link->connected && w->now_ms >= link->retry_at_ms)
        dial(w, from, link);
    if (link->connected && cd_journal_lost(from->journal, &link->cursor)) {
        w->counters.lost_readers++;
        hang_up(w, link, pick(w, 1000));
    }
    carry(w, from, link);
    if (link->connected && w->now_ms - link->active_ms >= SILENCE_MS)
        hang_up(w, link, pick(w, 1000));
    w->counters.overspendings += (double)link->charged_bytes > from->allowed_bytes;
}

/* Nodes. */

static void on_segment(void *context, const cd_tally *segment, const cd_tuning *used)
{
    (void)used;
    world_node *n = context;
    const double allowed_bits = 8 * n->config.budget_bytes * (double)segment->requests;
    n->segments++;
    n->overspent_segments += segment->sent_bits - segment->idle_bits > allowed_bits + 1e-3;
}

static void publish(world *w, world_node *n)
{
    const uint64_t clock_ms = (uint64_t)(clock_start_ms + (int64_t)w->now_ms + n->clock_skew_ms);
    for (cd_message message; cd_publisher_poll(n->publisher, clock_ms, &message);) {
        cd_journal_append(n->journal, &message);
        n->sent_bytes += message.len;
        w->counters.overspendings += (double)n->sent_bytes > n->allowed_bytes;
    }
}

static const char *any_strategy(world *w)
{
    uint32_t count = 0;
    while (cd_publisher_strategy(count))
        count++;
    return cd_publisher_strategy(pick(w, count));
}

/* The proxy has kept its objects. Half of the time the controller has kept its state too. */
static void start(world *w, size_t index)
{
    world_node *n = &w->nodes[index];
    n->config.epoch = cd_mix(w->seed + index);
    cd_publisher_config config = n->config;
    config.strategy = config.strategy ? config.strategy : any_strategy(w);
    n->publisher = cd_publisher_new(&config, NULL);
    n->journal = cd_journal_new(JOURNAL_SLACK_BYTES);
    cr_assert(n->publisher && n->journal);
    for (uint32_t object = 0; object < WORLD_OBJECTS; object++) {
        const cd_key key = key_of(object);
        if (n->expires[object])
            cd_publisher_add(n->publisher, &key, n->expires[object]);
    }
    if (n->saved.len > 0 && pick(w, 2))
        cr_assert(cd_publisher_restore(n->publisher, (cd_span){n->saved.data, n->saved.len}, NULL));
    publish(w, n);
    while (cd_publisher_work(n->publisher))
        continue;
    cd_message first;
    if (cd_publisher_refresh(n->publisher, &first))
        cd_journal_append(n->journal, &first);
    for (size_t other = 0; other < WORLD_NODES; other++)
        if (other != index)
            cr_assert(w->links[other][index].replica = cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES));
}

static void stop(world *w, size_t index)
{
    world_node *n = &w->nodes[index];
    cd_publisher_free(n->publisher);
    cd_journal_free(n->journal);
    n->publisher = NULL;
    n->journal = NULL;
    for (size_t other = 0; other < WORLD_NODES; other++) {
        hang_up(w, &w->links[index][other], 0);
        hang_up(w, &w->links[other][index], 0);
        cd_replica_free(w->links[other][index].replica);
        w->links[other][index].replica = NULL;
    }
}

static void drop(world_node *n, uint32_t object, cd_removal why)
{
    const cd_key key = key_of(object);
    if (n->expires[object] && !cd_publisher_remove(n->publisher, &key, why))
        cr_assert_fail("the publisher has lost a key");
    n->expires[object] = 0;
}

static void serve(world *w, world_node *n)
{
    const uint32_t object = pick(w, 1 + pick(w, 1 + pick(w, WORLD_OBJECTS))); /* low is popular */
    const cd_key key = key_of(object);
    cd_publisher_request(n->publisher, &key, CD_HIT_IF_HELD);
    n->allowed_bytes += n->config.budget_bytes;
    if (!n->expires[object]) {
        for (uint32_t rival = object % n->slots; rival < WORLD_OBJECTS; rival += n->slots)
            drop(n, rival, CD_EVICTED);
        n->expires[object] = pick(w, 8) ? CD_NEVER : unix_time(w, n) + 1 + pick(w, 30);
        cd_publisher_add(n->publisher, &key, n->expires[object]);
    } else if (pick(w, 100) == 0) {
        drop(n, object, CD_PURGED);
    }
    publish(w, n);
}

static void expire(const world *w, world_node *n)
{
    const uint32_t now = unix_time(w, n);
    cd_publisher_expire(n->publisher, now);
    for (uint32_t object = 0; object < WORLD_OBJECTS; object++)
        n->expires[object] = n->expires[object] > now ? n->expires[object] : 0;
}

/* No node can tell a jump forward from time, so one full token bucket may accrue. */
static void jump_clocks(world *w, world_node *n)
{
    enum { BURST_S = 60, BURST_BYTES_PER_OBJECT = 8 };
    const int64_t jump_ms = (int64_t)pick(w, 1000) * (pick(w, 2) ? 10 : 365 * DAY_S);
    const bool forward = pick(w, 2);
    const double idle_rate = n->config.idle_bytes_per_s;
    const double capacity = cd_publisher_describe(n->publisher).capacity;
    if (forward)
        n->allowed_bytes += fmin(idle_rate * (double)jump_ms / 1000,
                                 fmax(BURST_S * idle_rate, BURST_BYTES_PER_OBJECT * capacity));
    n->clock_skew_ms += forward ? jump_ms : -jump_ms;
    n->calendar_skew_s = (int64_t)pick(w, 2 * DAY_S) - DAY_S;
    w->counters.clock_jumps++;
}

static void step_node(world *w, size_t index)
{
    world_node *n = &w->nodes[index];
    n->allowed_bytes += n->config.idle_bytes_per_s * WORLD_STEP_MS / 1000;
    if (n->publisher && strikes(w, 100)) {
        cd_buf_clear(&n->saved);
        cr_assert(cd_publisher_save(n->publisher, &n->saved));
        stop(w, index);
        n->back_at_ms = w->now_ms + pick(w, 15000);
        w->counters.restarts++;
    }
    if (!n->publisher && w->now_ms >= n->back_at_ms)
        start(w, index);
    if (!n->publisher)
        return;
    if (strikes(w, 50))
        jump_clocks(w, n);
    if (strikes(w, 30)) { /* the workload changes, and so does the size of the cache */
        n->requests_per_step = pick(w, 3) ? pick(w, 60) : 0;
        n->slots = 300 + pick(w, 3000);
    }
    for (uint32_t i = 0; w->busy && i < n->requests_per_step; i++)
        serve(w, n);
    if (w->now_ms % 3000 == 0)
        expire(w, n);
    cd_publisher_work(n->publisher);
    publish(w, n);
}

world *world_new(uint64_t seed, const char *strategy)
{
    static const double budgets[] = {0.3, 1, 2.5, 2.5, 10};
    world *w = calloc(1, sizeof *w);
    cr_assert(w);
    w->seed = seed;
    for (size_t i = 0; i < WORLD_NODES; i++) {
        world_node *n = &w->nodes[i];
        n->slots = 300 + pick(w, 3000);
        n->requests_per_step = pick(w, 60);
        n->config = cd_publisher_defaults();
        n->config.strategy = strategy;
        n->config.capacity = pick(w, 3) ? CD_CAPACITY_AUTO : n->slots;
        n->config.budget_bytes = budgets[pick(w, sizeof budgets / sizeof *budgets)];
        n->config.segment_ms = 5000 + pick(w, 30000);
        n->config.on_segment = on_segment;
        n->config.context = n;
    }
    return w;
}

void world_free(world *w)
{
    for (size_t i = 0; i < WORLD_NODES; i++) {
        stop(w, i);
        cd_buf_free(&w->nodes[i].saved);
    }
    free(w);
}

void world_step(world *w)
{
    w->now_ms += WORLD_STEP_MS;
    for (size_t from = 0; from < WORLD_NODES; from++) {
        step_node(w, from);
        for (size_t to = 0; to < WORLD_NODES; to++)
            step_link(w, &w->nodes[from], &w->links[from][to]);
    }
}
