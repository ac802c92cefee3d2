#include "tests/unit/digest/pair.h"

#include <criterion/criterion.h>

#include "digest/core/mix.h"

enum { STEP_MS = 25 };

cd_key key_of(uint64_t number)
{
    const uint64_t halves[] = {cd_mix(number), cd_mix(~number)};
    cd_key key;
    memcpy(key.bytes, halves, sizeof key.bytes);
    return key;
}

cd_publisher_config untimed_config(uint32_t capacity, double budget_bytes)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.capacity = capacity;
    config.budget_bytes = budget_bytes;
    config.idle_bytes_per_s = 0;
    config.heartbeat_ms = config.segment_ms = 0;
    return config;
}

pair pair_new(const cd_publisher_config *config)
{
    pair p = {cd_publisher_new(config, NULL), cd_replica_new(CD_DEFAULT_MAX_DIGEST_BYTES)};
    cr_assert(p.pub && p.replica);
    pair_join(&p);
    return p;
}

void pair_free(pair *p)
{
    cd_publisher_free(p->pub);
    cd_replica_free(p->replica);
}

static void feed(pair *p, const uint8_t *bytes, size_t len)
{
    cd_error err;
    if (!cd_replica_feed(p->replica, bytes, len, &err))
        cr_assert_fail("%s", err.text);
}

void pair_join(pair *p)
{
    cd_buf full = {0};
    cr_assert(cd_publisher_snapshot(p->pub, &full));
    cd_replica_end_stream(p->replica, NULL);
    feed(p, full.data, full.len);
    cd_buf_free(&full);
}

void pair_deliver(pair *p)
{
    while (cd_publisher_work(p->pub))
        continue;
    for (cd_message message; cd_publisher_poll(p->pub, p->now_ms, &message);) {
        feed(p, message.bytes, message.len);
        p->bytes += message.len;
    }
}

void pair_wait(pair *p, uint64_t ms)
{
    for (const uint64_t end_ms = p->now_ms + ms; p->now_ms < end_ms;) {
        p->now_ms += STEP_MS;
        pair_deliver(p);
    }
}

bool pair_agrees(const pair *p)
{
    enum { HEADER_BYTES = 40, CHECK_BYTES = 4 }; /* the count of objects in a header may lag */
    cd_buf ours = {0};
    cd_buf theirs = {0};
    const bool same = cd_publisher_snapshot(p->pub, &ours) &&
                      cd_replica_snapshot(p->replica, &theirs) && ours.len == theirs.len &&
                      memcmp(ours.data + HEADER_BYTES, theirs.data + HEADER_BYTES,
                             ours.len - HEADER_BYTES - CHECK_BYTES) == 0;
    cd_buf_free(&ours);
    cd_buf_free(&theirs);
    return same && cd_publisher_describe(p->pub).stamp.version ==
                       cd_replica_describe(p->replica).stamp.version;
}
