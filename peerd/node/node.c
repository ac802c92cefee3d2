#include "peerd/node/node.h"

#include <sys/param.h>

#include "digest/core/mix.h"
#include "digest/util/moment.h"

enum { JOURNAL_SLACK_BYTES = 4 << 20, CLOCK_STEP_S = 2, BELIEVE_STEP_MS = 600000 };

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

cd_key node_key_of(const node *n, slice name)
{
    cd_key key;
    if (slice_starts(name, "key:") && cd_key_from_hex(name.at + 4, name.len - 4, &key))
        return key;
    return cd_key_of_url(n->hasher, name.at, name.len);
}

static int64_t clock_offset_s(void)
{
    return ((int64_t)clock_unix_ms() - (int64_t)clock_now_ms()) / 1000;
}

uint32_t node_read_clocks(node *n)
{
    clock_offsets *c = &n->clock;
    const int64_t offset_s = clock_offset_s();
    const uint64_t now_ms = clock_now_ms();
    if (offset_s < c->believed_s + CLOCK_STEP_S && offset_s > c->believed_s - CLOCK_STEP_S)
        c->agreed_ms = now_ms;
    if (now_ms == c->agreed_ms || now_ms - c->agreed_ms >= BELIEVE_STEP_MS)
        c->believed_s = offset_s;
    n->outlook.now = moment_now();
    n->outlook.unix_time = (uint32_t)((int64_t)(now_ms / 1000) + c->at_start_s);
    n->outlook.hold_s = (uint32_t)n->config->live.purge_hold_s;
    return (uint32_t)(clock_unix_s() - MAX(offset_s - c->believed_s, 0));
}

uint32_t node_hold_end(const node *n, uint32_t expires)
{
    return expires == 0 ? 0 : (uint32_t)(expires + n->clock.believed_s - n->clock.at_start_s);
}

void node_save_cache(const node *n, cd_saver saver)
{
    const cd_relay_message entry = {CD_NODE_SAVED_CACHE, n->cache.generation, .boot = n->boot,
                                    .moment = n->cache.had_copies};
    cd_save_entry(saver, &entry);
}

/* Where the kernel does not say, each run counts as a boot. */
static uint32_t read_boot(void)
{
    char id[64] = "";
    FILE *file = fopen("/proc/sys/kernel/random/boot_id", "re");
    uint64_t hash = file && fgets(id, sizeof id, file) ? 0 : uv_hrtime();
    if (file)
        fclose(file);
    for (const char *c = id; *c; c++)
        hash = cd_mix(hash ^ (unsigned char)*c);
    return (uint32_t)hash | 1;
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
    n->boot = read_boot();
    n->clock = (clock_offsets){clock_offset_s(), clock_offset_s(), clock_now_ms()};
    node_read_clocks(n);
    cd_lru_init(&n->exact_fetches, sizeof(dated_fetch), uv_hrtime());
    cd_lru_init(&n->sibling_fetches, sizeof(dated_fetch), uv_hrtime());
    savings_init(&n->savings, uv_hrtime());
    unshared_init(&n->unshared, uv_hrtime());
    n->hasher = cd_hasher_new(err);
    if (!n->hasher)
        return false;
    n->journal = cd_journal_new(JOURNAL_SLACK_BYTES);
    n->holds = cd_holds_new(uv_hrtime(), n->boot, &n->outlook);
    n->dates = cd_keyset_new(uv_hrtime());
    if (!n->journal || !n->holds || !n->dates)
        return CD_FAIL_MEMORY(err);
    n->purged = cd_holds_keys(n->holds);
    return open_publisher(n, err);
}

void node_close(node *n)
{
    listing_free(n->resync.listed);
    cd_lru_free(&n->exact_fetches);
    cd_lru_free(&n->sibling_fetches);
    cd_keyset_free(n->dates);
    savings_free(&n->savings);
    unshared_free(&n->unshared);
    cd_holds_free(n->holds);
    cd_journal_free(n->journal);
    cd_publisher_free(n->publisher);
    cd_hasher_free(n->hasher);
}
