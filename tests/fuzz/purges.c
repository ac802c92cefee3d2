/* A purge relay's saved entries, then messages from a member among the node's own purges. */
#include <stdlib.h>

#include "digest/purge/holds.h"
#include "digest/purge/relay.h"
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

static void check_learnt(void *context, const cd_purge *purge)
{
    REQUIRE(purge->id != 0 && !cd_purge_fault(purge));
    cd_holds_remember(context, purge, (cd_saver){0});
}

static void ignore_gap(void *context, cd_node_id from, cd_moment moment)
{
    (void)context, (void)from, (void)moment;
}

static void check_result(void *context, cd_node_id from, uint64_t sequence, cd_purge_result result)
{
    (void)context, (void)from, (void)sequence;
    REQUIRE(result.outcome < CD_PURGE_OUTCOMES);
}

static cd_relay *new_relay(cd_holds *holds)
{
    const cd_relay_config config = {.seed = 1, .log_bytes = LOG_BYTES, .flushes = true, .boot = 1};
    const cd_relay_host host = {holds, check_sent, check_learnt, ignore_gap, check_result};
    cd_relay *relay = cd_relay_new(&config, &host, CD_MOMENT_OF_BOOT);
    REQUIRE(relay);
    return relay;
}

static void restore_into(void *relay, cd_span bytes)
{
    cd_relay_message entry;
    REQUIRE(cd_read_entry(bytes, &entry) && cd_relay_restore(relay, &entry));
}

static bool restore(cd_relay *relay, cd_holds *holds, cd_span bytes)
{
    cd_relay_message entry;
    if (!cd_read_entry(bytes, &entry) || entry.type == CD_NODE_SAVED_CACHE)
        return false;
    return entry.type < CD_HOLDS_SAVED_PURGE ? cd_relay_restore(relay, &entry)
                                             : cd_holds_restore(holds, &entry);
}

static void take_step(cd_relay *relay, cd_span part, cd_moment now)
{
    const unsigned action = (unsigned)cd_span_uint(&part, 1);
    uint8_t *body = fuzz_exact_copy(part.data, part.len);
    cd_purge purge = {.text = slice_of_bytes(body, part.len), .moment = now};
    if (action == REPORT) {
        cd_relay_order(relay, &purge, NULL);
    } else if (action != APPLY) {
        cd_relay_receive(relay, MEMBER, action, (cd_span){body, part.len}, now);
    } else if (cd_relay_next(relay, 0, &purge)) {
        REQUIRE(!strpbrk(purge.text.at, purge.kind == CD_PURGE_URL ? " \r\n" : "\r\n"));
        cd_relay_done(relay, (cd_purge_result){CD_PURGE_DONE, 1});
    }
    free(body);
    cd_relay_send(relay, now);
}

static bool run(cd_span input)
{
    const cd_holds_outlook outlook = {CD_MOMENT_OF_BOOT, 1, .hold_s = 1000};
    cd_holds *holds = cd_holds_new(1, 1, &outlook);
    REQUIRE(holds);
    cd_relay *relay = new_relay(holds);
    bool ok = true;
    cd_span part = fuzz_take_part(&input);
    for (; part.len > 0 && part.data[0] >= CD_RELAY_SAVED_LOG; part = fuzz_take_part(&input))
        ok &= restore(relay, holds, part);
    cd_relay_start(relay, (cd_saver){0}, false);
    REQUIRE(cd_relay_set_members(relay, &(cd_node_id){MEMBER}, 1));
    for (uint64_t now_ms = 1; part.len > 0; now_ms += STEP_MS) {
        take_step(relay, part, cd_moment_of_ms(now_ms));
        part = fuzz_take_part(&input);
    }
    ok &= cd_relay_count(relay).bad_messages == 0;

    /* Whatever it has come to, a restart finds the same log. */
    cd_relay *restarted = new_relay(holds);
    cd_relay_save_all(relay, (cd_saver){restore_into, restarted});
    REQUIRE(cd_relay_last(restarted) == cd_relay_last(relay));
    cd_relay_free(restarted);
    cd_relay_free(relay);
    cd_holds_free(holds);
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
    put_message(seed, (cd_relay_message){CD_RELAY_SAVED_PURGE, .sequence = 3, .purge.text = url});
    put_message(seed, (cd_relay_message){CD_RELAY_SAVED_CURSOR, 7, .sequence = 4});
    const cd_purge tag = {0, CD_PURGE_TAG, slice_of("a b"), CD_PURGE_SOFT, {true, 0, 5, -1}};
    put_message(seed, (cd_relay_message){CD_HOLDS_SAVED_PURGE, .sequence = 9, .purge = tag});
    put_message(seed,
                (cd_relay_message){CD_HOLDS_SAVED_KEY, .boot = 1, .moment = CD_MOMENT_OF_BOOT});
    put_message(seed, (cd_relay_message){CD_RELAY_OFFER, 7});
    put_message(seed, (cd_relay_message){CD_RELAY_GAP, .previous = 4, .sequence = 6, .age_ms = 9});
    put_message(seed, (cd_relay_message){CD_RELAY_PURGE, .previous = 6, .sequence = 7, .age_ms = 3,
                                         .purge.text = url});
    put_message(seed, (cd_relay_message){CD_RELAY_PURGE, .previous = 7, .sequence = 8, .purge = tag,
                                         .ordered = true});
    put_message(seed, (cd_relay_message){CD_RELAY_FOLLOW, .extra = CD_RELAY_KNOWS_ALL_KINDS});
    put_message(seed, (cd_relay_message){CD_RELAY_RESULT, .sequence = 3, .result.removed = 2});
    put_message(seed, (cd_relay_message){CD_RELAY_ACK, .sequence = 3});
    fuzz_put_part(seed, (uint8_t[]){REPORT, '/'}, 2);
    for (int i = 0; i < 4; i++)
        fuzz_put_part(seed, (uint8_t[]){APPLY}, 1);
}

const target purges_target = {"purges", run, NULL, make_seeds};
