/* The library's parsers: messages, each kind's bodies, and a controller's saved state. */
#include <math.h>
#include <stdlib.h>
#include <zlib.h>

#include "cabdigest/replica.h"
#include "digest/cab/kind_cab.h"
#include "digest/core/mix.h"
#include "digest/core/wire.h"
#include "digest/fp/kind_fp.h"
#include "tests/fuzz/fuzz.h"

enum { MAX_BYTES = 1 << 20, PROBES = 16, FULL_CHECK_OFFSET = 36, MAX_RESTORED_CAPACITY = 100000 };

static const uint32_t seed_capacities[] = {8, 100, 400};

static cd_publisher *new_publisher(size_t strategy, uint32_t capacity)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.strategy = cd_publisher_strategy(strategy);
    config.capacity = capacity;
    config.epoch = 1;
    cd_publisher *pub = cd_publisher_new(&config, NULL);
    REQUIRE(pub);
    return pub;
}

/* Plays requests `from` to `to` through a cache of `objects`, and appends what is published. */
static void play(cd_publisher *pub, uint32_t objects, uint64_t from, uint64_t to, cd_buf *stream)
{
    for (uint64_t i = from; i < to; i++) {
        const cd_key recent = fuzz_key(i - cd_mix(i) % objects);
        const cd_key added = fuzz_key(i);
        const cd_key oldest = fuzz_key(i - objects);
        cd_publisher_request(pub, &recent, CD_HIT_IF_HELD);
        cd_publisher_request(pub, &added, CD_HIT_IF_HELD);
        cd_publisher_remove(pub, &oldest, i % 16 ? CD_EVICTED : CD_PURGED);
        cd_publisher_add(pub, &added, CD_NEVER);
        while (cd_publisher_work(pub))
            continue;
        for (cd_message message; cd_publisher_poll(pub, 100 * i, &message);)
            if (stream)
                cd_buf_put(stream, message.bytes, message.len);
    }
}

/* A full digest, then patches and a heartbeat. */
static void make_stream(size_t strategy, uint32_t capacity, cd_buf *stream)
{
    cd_publisher *pub = new_publisher(strategy, capacity);
    play(pub, capacity, 0, 2 * capacity, NULL);
    cd_publisher_snapshot(pub, stream);
    play(pub, capacity, 2 * capacity, 2 * capacity + 60, stream);
    cd_publisher_heartbeat(pub, stream);
    cd_publisher_free(pub);
}

static bool same_bytes(const cd_buf *a, const cd_buf *b)
{
    return a->len == b->len && (a->len == 0 || memcmp(a->data, b->data, a->len) == 0);
}

static void put_crc(uint8_t *message, size_t offset)
{
    const uLong crc = crc32_z(0, message, offset);
    for (size_t i = 0; i < 4; i++)
        message[offset + i] = (uint8_t)(crc >> (24 - 8 * i));
}

/* Mends the checksums of a leading full digest, so that damage gets past them. */
static void reseal(uint8_t *stream, size_t len)
{
    cd_frame frame;
    if (len < CD_WIRE_FULL_FRAMING_BYTES || stream[0] != 'C')
        return;
    put_crc(stream, FULL_CHECK_OFFSET);
    if (cd_wire_peek(stream, len, MAX_BYTES, &frame, NULL) && frame.len > 0 && frame.len <= len)
        put_crc(stream, frame.len - frame.check_bytes);
}

static bool follow(const uint8_t *stream, size_t len, size_t step, cd_buf *snapshot)
{
    cd_error err;
    cd_replica *replica = cd_replica_new(MAX_BYTES);
    bool ok = true;
    for (size_t at = 0; ok && at < len; at += step)
        ok = cd_replica_feed(replica, stream + at, len - at < step ? len - at : step, &err);
    ok = ok && cd_replica_end_stream(replica, &err);
    REQUIRE(cd_replica_snapshot(replica, snapshot) == cd_replica_describe(replica).has_copy);
    cd_replica_free(replica);
    return ok;
}

/* A byte for the size of reads, then a stream. How it is split must make no difference. */
static bool run_wire(cd_span input)
{
    const size_t step = 1 + (size_t)cd_span_uint(&input, 1);
    uint8_t *stream = fuzz_exact_copy(input.data, input.len);
    if (step % 2 == 0)
        reseal(stream, input.len);
    cd_buf whole = {0};
    cd_buf split = {0};
    const bool ok = follow(stream, input.len, input.len, &whole);
    REQUIRE(follow(stream, input.len, step, &split) == ok && same_bytes(&whole, &split));
    cd_buf_free(&whole);
    cd_buf_free(&split);
    free(stream);
    return ok;
}

static void seed_wire(seeds *out)
{
    for (size_t strategy = 0; cd_publisher_strategy(strategy); strategy++) {
        for (size_t i = 0; i < COUNT_OF(seed_capacities); i++) {
            cd_buf *seed = seeds_add(out);
            cd_buf_put_uint(seed, 1 + 6 * i, 1);
            make_stream(strategy, seed_capacities[i], seed);
        }
        cd_publisher *empty = new_publisher(strategy, 1000); /* which deflates well */
        cd_buf *seed = seeds_add(out);
        cd_buf_put_uint(seed, 1, 1);
        cd_publisher_snapshot(empty, seed);
        cd_publisher_free(empty);
    }
}

const target wire_target = {"wire", run_wire, .make_seeds = seed_wire};

/* A copy must come through its own encoding with the same sum and the same answers. */
static void check_copy(const cd_copy_ops *ops, const void *copy, cd_buf *encoded)
{
    cd_buf_clear(encoded);
    ops->encode(copy, encoded);
    void *twin = cd_copy_decode(ops, (cd_span){encoded->data, encoded->len}, NULL);
    REQUIRE(twin && ops->sum(twin) == ops->sum(copy));
    ops->shape(copy);
    for (uint64_t i = 0; i < PROBES; i++) {
        const cd_key key = fuzz_key(i * i * i);
        REQUIRE(ops->test(twin, &key) == ops->test(copy, &key));
    }
    ops->destroy(twin);
}

/* Decoding a body as it arrives must come to the same as decoding it whole. */
static void *decode(const cd_copy_ops *ops, cd_span body, cd_error *err)
{
    void *copy = cd_copy_decode(ops, body, err);
    if (body.len == 0)
        return copy;
    cd_decoding stepped = {0};
    bool ok = true;
    for (size_t len = 0; ok && len < body.len;) {
        len = body.len - len > 7 + len / 2 ? len + 7 + len / 2 : body.len;
        uint8_t *so_far = fuzz_exact_copy(body.data, len);
        ok = ops->decode_more(&stepped, (cd_span){so_far, len}, body.len, err);
        free(so_far);
    }
    REQUIRE(ok == (copy != NULL) && (!ok || ops->sum(stepped.copy) == ops->sum(copy)));
    if (stepped.copy)
        ops->destroy(stepped.copy);
    return copy;
}

static const cd_kind *kind_with_id(uint64_t id)
{
    if (id == cd_kind_cab.id)
        return &cd_kind_cab;
    return id == cd_kind_fp.id ? &cd_kind_fp : NULL;
}

/* A kind's id, then parts: a full digest's body, and those of patches. */
static bool run_bodies(cd_span input)
{
    const cd_kind *kind = kind_with_id(cd_span_uint(&input, 1));
    void *copy = NULL;
    cd_buf before = {0};
    cd_buf after = {0};
    bool all_ok = kind != NULL;
    while (kind && input.len > 0 && (copy || all_ok)) {
        cd_error err;
        cd_span body = fuzz_take_part(&input);
        uint8_t *bytes = fuzz_exact_copy(body.data, body.len);
        body.data = bytes;
        const bool ok = copy ? kind->copy->patch(copy, body, &err)
                             : (copy = decode(kind->copy, body, &err)) != NULL;
        free(bytes);
        all_ok &= ok;
        if (copy)
            check_copy(kind->copy, copy, &after);
        REQUIRE(ok || same_bytes(&before, &after));
        cd_buf_clear(&before);
        cd_buf_put(&before, after.data, after.len);
    }
    if (copy)
        kind->copy->destroy(copy);
    cd_buf_free(&before);
    cd_buf_free(&after);
    return all_ok;
}

/* The bodies of a stream's first full digest and of the patches after it. */
static void put_bodies(cd_span stream, cd_buf *seed)
{
    cd_replica *replica = cd_replica_new(MAX_BYTES);
    cd_buf scratch = {0};
    for (size_t count = 0; stream.len > 0 && count < 8; count++) {
        const cd_stamp held = cd_replica_describe(replica).stamp;
        cd_frame frame;
        cd_span body;
        REQUIRE(cd_wire_peek(stream.data, stream.len, MAX_BYTES, &frame, NULL) &&
                cd_wire_open(stream.data, &frame, &held, &scratch, &body, NULL));
        if (count == 0)
            cd_buf_put_uint(seed, frame.kind, 1);
        else if (frame.type == CD_MESSAGE_FULL)
            break;
        if (frame.type != CD_MESSAGE_HEARTBEAT)
            fuzz_put_part(seed, body.data, body.len);
        REQUIRE(cd_replica_feed(replica, cd_span_take(&stream, frame.len), frame.len, NULL));
    }
    cd_buf_free(&scratch);
    cd_replica_free(replica);
}

static void seed_bodies(seeds *out)
{
    for (size_t strategy = 0; cd_publisher_strategy(strategy); strategy++) {
        for (size_t i = 0; i < COUNT_OF(seed_capacities); i++) {
            cd_buf stream = {0};
            make_stream(strategy, seed_capacities[i], &stream);
            put_bodies((cd_span){stream.data, stream.len}, seeds_add(out));
            cd_buf_free(&stream);
        }
    }
}

const target bodies_target = {"bodies", run_bodies, .make_seeds = seed_bodies};

/* A byte for the strategy, then what it saved. Accepted or not, the publisher must go on working.
 */
static bool run_controller(cd_span input)
{
    enum { OBJECTS = 8 };
    size_t strategies = 1;
    while (cd_publisher_strategy(strategies))
        strategies++;
    const size_t choice = (size_t)cd_span_uint(&input, 1);
    /* An automatic capacity takes the saved one, and the largest rightly takes gigabytes. */
    cd_span head = input;
    const bool automatic =
        choice >= 128 && (cd_span_uint(&head, 5) & UINT32_MAX) <= MAX_RESTORED_CAPACITY;
    cd_publisher *pub =
        new_publisher(choice % 128 % strategies, automatic ? CD_CAPACITY_AUTO : OBJECTS);
    cd_error err;
    const bool ok = cd_publisher_restore(pub, input, &err);

    cd_buf stream = {0};
    cd_buf held = {0};
    cd_publisher_snapshot(pub, &stream);
    play(pub, OBJECTS, 0, 150, &stream);
    REQUIRE(follow(stream.data, stream.len, stream.len, &held));
    REQUIRE(isfinite(cd_publisher_describe(pub).total.sent_bits));
    cd_buf_free(&stream);
    cd_buf_free(&held);
    cd_publisher_free(pub);
    return ok;
}

static void seed_controller(seeds *out)
{
    for (size_t strategy = 0; cd_publisher_strategy(strategy); strategy++) {
        for (size_t i = 0; i < COUNT_OF(seed_capacities); i++) {
            cd_publisher *pub = new_publisher(strategy, seed_capacities[i]);
            play(pub, seed_capacities[i], 0, 1500, NULL);
            cd_buf *seed = seeds_add(out);
            cd_buf_put_uint(seed, strategy + (i > 0 ? 128 : 0), 1);
            cd_publisher_save(pub, seed);
            cd_publisher_free(pub);
        }
    }
}

const target controller_target = {"controller", run_controller, .make_seeds = seed_controller};
