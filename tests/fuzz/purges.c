/* A purge relay's saved entries, then messages from a member among the node's own purges. */
#include <stdlib.h>

#include "digest/purge/message.h"
#include "tests/fuzz/fuzz.h"

enum { MEMBER = 2, STEP_MS = 400, LOG_BYTES = 1000 };

/* A part starts with a byte that is the type of a message or an entry, or one of these. */
enum { REPORT = CD_RELAY_MESSAGE_TYPES, APPLY };

static bool check_sent(void *context, cd_node_id to, unsigned type, cd_span body)
{
    (void)context;
    REQUIRE(to == MEMBER && cd_relay_decode(type, body, &(cd_relay_message){0}));
    return true;
}

static void check_hold(void *context, slice url, uint64_t time_ms, uint32_t tag)
{
    (void)context, (void)time_ms;
    REQUIRE(tag != 0 && cd_purge_check(CD_PURGE_URL, url, NULL));
}

static void ignore_gap(void *context, cd_node_id from, uint64_t time_ms)
{
    (void)context, (void)from, (void)time_ms;
}

static cd_relay *new_relay(void)
{
    const cd_relay_config config = {.seed = 1, .log_bytes = LOG_BYTES, .flushes = true};
    cd_relay *relay =
        cd_relay_new(&config, &(cd_relay_host){NULL, check_sent, check_hold, ignore_gap}, 1);
    REQUIRE(relay);
    return relay;
}

static void restore_into(void *relay, cd_span entry)
{
    REQUIRE(cd_relay_restore(relay, entry));
}

static void take_step(cd_relay *relay, cd_span part, uint64_t now_ms)
{
    const unsigned action = (unsigned)cd_span_uint(&part, 1);
    uint8_t *body = fuzz_exact_copy(part.data, part.len);
    cd_purge purge;
    if (action == REPORT) {
        cd_relay_purge_all(relay, slice_of_bytes(body, part.len), now_ms, NULL);
    } else if (action != APPLY) {
        cd_relay_receive(relay, MEMBER, action, (cd_span){body, part.len}, now_ms);
    } else if (cd_relay_next(relay, 0, &purge)) {
        REQUIRE(!strpbrk(purge.text.at, purge.kind == CD_PURGE_URL ? " \r\n" : "\r\n"));
        cd_relay_applied(relay, purge.number);
    }
    free(body);
    cd_relay_send(relay, now_ms);
}

static bool run(cd_span input)
{
    cd_relay *relay = new_relay();
    bool ok = true;
    cd_span part = fuzz_take_part(&input);
    for (; part.len > 0 && part.data[0] >= CD_RELAY_SAVED_LOG; part = fuzz_take_part(&input))
        ok &= cd_relay_restore(relay, part);
    cd_relay_start(relay, NULL, NULL);
    REQUIRE(cd_relay_set_members(relay, &(cd_node_id){MEMBER}, 1, 1));
    for (uint64_t now_ms = 1; part.len > 0; now_ms += STEP_MS) {
        take_step(relay, part, now_ms);
        part = fuzz_take_part(&input);
    }
    ok &= cd_relay_count(relay).bad_messages == 0;

    /* Whatever it has come to, a restart finds the same log. */
    cd_relay *restarted = new_relay();
    cd_relay_save_all(relay, restore_into, restarted);
    REQUIRE(cd_relay_last(restarted) == cd_relay_last(relay));
    cd_relay_free(restarted);
    cd_relay_free(relay);
    return ok;
}

static void put_message(cd_buf *seed, cd_relay_message message)
{
    cd_buf part = {0};
    cd_buf_put_uint(&part, message.type, 1);
    cd_relay_encode(&message, &part);
    fuzz_put_part(seed, part.data, part.len);
    cd_buf_free(&part);
}

static void make_seeds(seeds *out)
{
    const slice url = slice_of("http://a/b");
    cd_buf *seed = seeds_add(out);
    put_message(seed, (cd_relay_message){CD_RELAY_SAVED_LOG, 5, 1, 2});
    put_message(seed, (cd_relay_message){CD_RELAY_SAVED_PURGE, .sequence = 3, .text = url});
    put_message(seed, (cd_relay_message){CD_RELAY_SAVED_CURSOR, 7, .sequence = 4});
    put_message(seed, (cd_relay_message){CD_RELAY_OFFER, 7});
    put_message(seed, (cd_relay_message){CD_RELAY_GAP, .previous = 4, .sequence = 6, .age_ms = 9});
    put_message(seed, (cd_relay_message){CD_RELAY_PURGE, .previous = 6, .sequence = 7, .age_ms = 3,
                                         .text = url});
    put_message(seed, (cd_relay_message){CD_RELAY_FOLLOW});
    put_message(seed, (cd_relay_message){CD_RELAY_ACK, .sequence = 3});
    fuzz_put_part(seed, (uint8_t[]){REPORT, '/'}, 2);
    for (int i = 0; i < 4; i++)
        fuzz_put_part(seed, (uint8_t[]){APPLY}, 1);
}

const target purges_target = {"purges", run, NULL, make_seeds};
