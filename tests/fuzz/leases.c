/* Lease messages from two members, among this node's own misses and reports. */
#include <stdlib.h>

#include "digest/lease/message.h"
#include "tests/fuzz/fuzz.h"

enum {
    KEYS = 4,
    MAX_KEYS = 3,
    STEP_MS = 40,
    COLLAPSE_MS = 1000,
    PATIENCE_MS = 3000,
    SETTLE_MS = 60 * 60 * 1000
};

/* A part starts with a byte that is a message's type, or one of these, and a byte of argument. */
enum { ACQUIRE = CD_LEASE_MESSAGE_TYPES, STORE, REMOVE, REPORT, SET_ROLE, ACTIONS };

static void check_sent(void *unanswered, cd_node_id to, unsigned type, cd_span body)
{
    (void)unanswered;
    REQUIRE((to == 2 || to == 3) && body.len <= CD_LEASE_MAX_BODY_BYTES);
    REQUIRE(cd_lease_decode(type, body, &(cd_lease_message){0}));
}

static bool has_copy(void *unanswered, const cd_key *key, uint64_t *age_ms)
{
    (void)unanswered;
    *age_ms = key->bytes[1];
    return key->bytes[0] & 1;
}

static bool has_stale_copy(void *unanswered, const cd_key *key, uint64_t *age_ms)
{
    return !has_copy(unanswered, key, age_ms) && key->bytes[0] & 2;
}

static void count_answer(void *unanswered, void *cookie, const cd_lease_answer *answer)
{
    (void)cookie;
    size_t *count = unanswered;
    REQUIRE(*count > 0 && answer->leased + answer->busy + (answer->sibling_count > 0) <= 1);
    REQUIRE(!answer->stale || answer->sibling_count > 0);
    --*count;
}

/* Each bit of `options` sets one of the request's. */
static void acquire(cd_leases *leases, cd_lease_request request, unsigned options, uint64_t now_ms)
{
    request.surveys = options & 1;
    request.takes_stale = options & 2;
    request.has_own_copy = options & 4;
    request.never_waits = options & 8;
    request.confirm_only = options & 16;
    request.patience_ms = options & 32 ? PATIENCE_MS : 0;
    request.guess_count = options & 64 && request.surveys ? request.candidate_count : 0;
    request.barrier.after_ms = options & 128 ? now_ms : 0;
    cd_leases_acquire(leases, &request, now_ms);
}

static void take_step(cd_leases *leases, cd_span part, uint64_t now_ms, size_t *unanswered)
{
    static const cd_node_id candidates[] = {2, 3};
    const unsigned action = (unsigned)cd_span_uint(&part, 1) % ACTIONS;
    const unsigned argument = (unsigned)cd_span_uint(&part, 1);
    const cd_key key = fuzz_key(argument % KEYS);
    const unsigned choice = argument / KEYS % 3;
    if (action == ACQUIRE) {
        ++*unanswered;
        acquire(leases, (cd_lease_request){key, candidates, choice, argument > 127},
                (unsigned)cd_span_uint(&part, 1), now_ms);
    } else if (action == STORE) {
        cd_leases_stored(leases, &key, choice * 100000ULL, now_ms);
    } else if (action == REMOVE) {
        cd_leases_removed(leases, &key, now_ms);
    } else if (action == REPORT) {
        cd_leases_report(leases, &key, (cd_fetch_event)(argument / KEYS % (CD_FETCH_PROGRESS + 1)),
                         now_ms);
    } else if (action == SET_ROLE) {
        cd_leases_set_role(leases, (cd_lease_role){argument & 1, argument & 2});
    } else {
        uint8_t *body = fuzz_exact_copy(part.data, part.len);
        cd_leases_receive(leases, 2 + argument % 2, action, (cd_span){body, part.len}, now_ms);
        free(body);
    }
}

static bool run(cd_span input)
{
    size_t unanswered = 0;
    uint64_t now_ms = 1;
    cd_lease_config settings = cd_leases_defaults();
    settings.self = 1;
    settings.collapse_ms = COLLAPSE_MS;
    settings.max_keys = MAX_KEYS;
    cd_leases *leases =
        cd_leases_new(&settings, &(cd_lease_host){&unanswered, check_sent, has_copy, count_answer,
                                                  .has_stale_copy = has_stale_copy});
    REQUIRE(leases);
    REQUIRE(cd_leases_set_members(leases, (cd_lease_member[]){{2, true}, {3, true}}, 2, now_ms));
    for (; input.len > 0 && !input.failed; now_ms += STEP_MS) {
        take_step(leases, fuzz_take_part(&input), now_ms, &unanswered);
        cd_leases_tick(leases, now_ms);
        REQUIRE(cd_leases_deadline_ms(leases) > now_ms);
        REQUIRE(cd_leases_counters(leases).keys <= 4 * MAX_KEYS);
    }
    cd_leases_tick(leases, now_ms + PATIENCE_MS);
    REQUIRE(unanswered == 0);
    cd_leases_tick(leases, now_ms + SETTLE_MS);
    const cd_lease_counters counters = cd_leases_counters(leases);
    REQUIRE(counters.keys == 0);
    cd_leases_free(leases);
    return counters.bad_messages == 0;
}

/* For each key and type: a miss, that message from each member, and the end of the fetch. */
static void make_seeds(seeds *out)
{
    for (unsigned i = 0; i < 2 * KEYS * CD_LEASE_MESSAGE_TYPES; i++) {
        const uint8_t number = i % KEYS;
        const cd_key key = fuzz_key(number);
        const cd_lease_message message = {
            i / KEYS % CD_LEASE_MESSAGE_TYPES, 1, cd_shorten(&key), key, 3, 1, 500};
        const uint8_t candidates = message.type >= CD_LEASE_WAIT ? KEYS : 0;
        const uint8_t options = i < KEYS * CD_LEASE_MESSAGE_TYPES ? 0 : 1 | 2 | 32;
        cd_buf *seed = seeds_add(out);
        fuzz_put_part(seed, (uint8_t[]){ACQUIRE, (uint8_t)(number + candidates), options}, 3);
        for (unsigned member = 0; member < 2; member++) {
            cd_buf part = {0};
            cd_buf_put_uint(&part, message.type, 1);
            cd_buf_put_uint(&part, member, 1);
            cd_lease_encode(&message, &part);
            fuzz_put_part(seed, part.data, part.len);
            cd_buf_free(&part);
        }
        fuzz_put_part(seed, (uint8_t[]){REPORT, number + KEYS * CD_FETCH_PROGRESS}, 2);
        fuzz_put_part(seed, (uint8_t[]){REPORT, number}, 2);
        fuzz_put_part(seed, (uint8_t[]){STORE, number + KEYS}, 2);
        fuzz_put_part(seed, (uint8_t[]){REMOVE, number}, 2);
    }
}

const target leases_target = {"leases", run, NULL, make_seeds};
