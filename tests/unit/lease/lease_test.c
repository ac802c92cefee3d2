/* Leases in seeded meshes. lease_mesh.c checks what must hold of every answer. */
#include <criterion/criterion.h>

#include "digest/lease/message.h"
#include "tests/unit/lease/lease_mesh.h"

enum { COLLAPSE_MS = 5000, ORIGIN_MS = 300, KEYS = 50 };

static const unsigned mesh_sizes[] = {2, 3, 8, 32, 64};

TestSuite(leases, .timeout = 300);

static mesh_settings healthy(unsigned nodes)
{
    return (mesh_settings){nodes, nodes, COLLAPSE_MS, ORIGIN_MS, .delay_ms = 1};
}

static void burst(lease_mesh *m, unsigned nodes, unsigned keys, unsigned apart_ms)
{
    for (unsigned node = 0; node < nodes; node++) {
        for (unsigned key = 0; key < keys; key++)
            mesh_request(m, node, key);
        if (apart_ms > 0)
            mesh_run(m, apart_ms);
    }
}

static void expect_within_cap(mesh_results r, unsigned nodes)
{
    cr_expect(r.bytes > 0 && r.bytes <= CD_LEASE_BYTES_PER_MISS * r.misses,
              "%u nodes: %lu bytes for %lu misses", nodes, r.bytes, r.misses);
}

Test(leases, a_burst_fetches_each_key_once_at_any_spacing)
{
    static const unsigned spacings_ms[] = {0, 1, 20, 200, 500};
    for (size_t i = 0; i < sizeof mesh_sizes / sizeof *mesh_sizes; i++) {
        for (size_t j = 0; j < sizeof spacings_ms / sizeof *spacings_ms; j++) {
            const mesh_settings s = healthy(mesh_sizes[i]);
            lease_mesh *m = mesh_new(&s);
            burst(m, s.nodes, KEYS, spacings_ms[j]);
            const mesh_results r = mesh_finish(m);
            cr_expect_eq(r.origin_fetches, KEYS, "%u nodes, %u ms", s.nodes, spacings_ms[j]);
            cr_expect_eq(r.sibling_fetches, (uint64_t)KEYS * (s.nodes - 1));
            expect_within_cap(r, s.nodes);
        }
    }
}

Test(leases, without_collapse_every_node_fetches)
{
    mesh_settings s = healthy(3);
    s.collapse_ms = 0;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, KEYS, 0);
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == 3 * KEYS && r.bytes == 0);
}

Test(leases, an_expired_object_is_refreshed_once_though_digests_still_list_it)
{
    enum { LIFETIMES = 10, STEP_MS = 100 };
    for (size_t i = 0; i < sizeof mesh_sizes / sizeof *mesh_sizes; i++) {
        mesh_settings s = healthy(mesh_sizes[i]);
        s.lifetime_ms = 2000 - ORIGIN_MS;
        s.digest_lag_ms = 700;
        lease_mesh *m = mesh_new(&s);
        for (unsigned ms = 0; ms < LIFETIMES * 2000; ms += STEP_MS) {
            burst(m, s.nodes, 1, 0);
            mesh_run(m, STEP_MS);
        }
        const mesh_results r = mesh_finish(m);
        cr_expect_eq(r.origin_fetches, LIFETIMES, "%u nodes: %lu", s.nodes, r.origin_fetches);
        expect_within_cap(r, s.nodes);
    }
}

static void random_traffic(lease_mesh *m, unsigned nodes, unsigned keys, unsigned requests)
{
    for (unsigned i = 0; i < requests; i++) {
        const unsigned key = mesh_random(m, keys);
        mesh_request(m, mesh_random(m, nodes), key);
        const unsigned evicting = mesh_random(m, nodes);
        mesh_evict(m, evicting, mesh_random(m, keys));
        mesh_run(m, mesh_random(m, 20));
    }
}

Test(leases, false_positives_do_not_raise_traffic_past_the_cap)
{
    for (size_t i = 0; i < sizeof mesh_sizes / sizeof *mesh_sizes; i++) {
        mesh_settings s = healthy(mesh_sizes[i]);
        s.digest_lag_ms = 1000;
        s.false_positive_percent = 30;
        lease_mesh *m = mesh_new(&s);
        random_traffic(m, s.nodes, MESH_MAX_KEYS, 5000);
        expect_within_cap(mesh_finish(m), s.nodes);
    }
}

Test(leases, a_download_longer_than_every_timeout_is_shared_throughout)
{
    mesh_settings s = healthy(8);
    s.headers_ms = 50;
    s.origin_ms = 10 * 60 * 1000;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, KEYS, 80 * 1000);
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == KEYS && r.slow_misses == 0);
}

Test(leases, an_origin_slower_than_collapse_delays_no_miss_further)
{
    mesh_settings s = healthy(8);
    s.origin_ms = 4 * COLLAPSE_MS;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, KEYS, 0);
    mesh_run(m, COLLAPSE_MS);
    uint64_t timeouts = 0;
    for (unsigned node = 0; node < s.nodes; node++)
        timeouts += mesh_counters(m, node).wait_timeouts;
    const mesh_results r = mesh_finish(m);
    cr_expect_eq(timeouts, r.misses - KEYS);
    cr_expect(r.origin_fetches == r.misses && r.longest_wait_ms == COLLAPSE_MS);
}

Test(leases, uncacheable_keys_wait_for_one_response_and_then_never)
{
    mesh_settings s = healthy(8);
    s.uncacheable = true;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, KEYS, 0);
    mesh_run(m, 1000);
    const mesh_results first = mesh_results_so_far(m);
    cr_expect_lt(first.longest_wait_ms, ORIGIN_MS + 20);
    for (unsigned round = 0; round < 20; round++) {
        burst(m, s.nodes, KEYS, 0);
        mesh_run(m, 30000);
    }
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == 21 * 8 * KEYS && r.slow_misses == first.slow_misses);
    cr_expect_eq(r.bytes, first.bytes);
}

Test(leases, nodes_do_not_queue_behind_a_failing_origin)
{
    mesh_settings s = healthy(32);
    s.failed_percent = 100;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, 5, 0);
    cr_expect_lt(mesh_finish(m).longest_wait_ms, 2 * ORIGIN_MS + 50);
}

Test(leases, an_origin_error_releases_every_waiter_at_once)
{
    mesh_settings s = healthy(32);
    s.failed_percent = 100;
    s.reports_origin_failures = true;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, 5, 0);
    cr_expect_lt(mesh_finish(m).longest_wait_ms, ORIGIN_MS + 50);
}

/* Returns the origin fetches of one key that takes ten times `collapse` to come. */
static uint64_t fetches_of_long_download(uint32_t progress_ms, uint32_t patience_ms)
{
    mesh_settings s = healthy(8);
    s.origin_ms = 10 * COLLAPSE_MS;
    s.progress_ms = progress_ms;
    s.patience_ms = patience_ms;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, 1, COLLAPSE_MS / 2);
    const mesh_results r = mesh_finish(m);
    cr_expect(progress_ms > 0 || r.longest_wait_ms <= COLLAPSE_MS);
    return r.origin_fetches;
}

Test(leases, a_wait_lasts_while_the_fetch_progresses_and_the_asker_is_patient)
{
    cr_expect_eq(fetches_of_long_download(1000, 12 * COLLAPSE_MS), 1);
    cr_expect_eq(fetches_of_long_download(1000, 0), 8);
    cr_expect_eq(fetches_of_long_download(0, 12 * COLLAPSE_MS), 8);
}

static mesh_settings with_stale_copies(unsigned nodes)
{
    mesh_settings s = healthy(nodes);
    s.surveys = s.reports_origin_failures = true;
    s.lifetime_ms = 2000;
    s.stale_ms = 3600 * 1000;
    s.digest_lag_ms = 700;
    return s;
}

Test(leases, in_an_outage_every_node_finds_the_one_stale_copy)
{
    for (size_t i = 0; i < sizeof mesh_sizes / sizeof *mesh_sizes; i++) {
        const mesh_settings s = with_stale_copies(mesh_sizes[i]);
        lease_mesh *m = mesh_new(&s);
        burst(m, 1, KEYS, 10 * s.lifetime_ms);
        mesh_set_origin_down(m, true);
        burst(m, s.nodes, KEYS, 20);
        cr_expect_eq(mesh_finish(m).stale_fetches, (uint64_t)KEYS * (s.nodes - 1));
    }
}

Test(leases, nodes_that_all_hold_a_stale_copy_refresh_it_once)
{
    enum { LIFETIMES = 5 };
    const mesh_settings s = with_stale_copies(8);
    lease_mesh *m = mesh_new(&s);
    for (unsigned i = 0; i < LIFETIMES; i++) {
        burst(m, s.nodes, KEYS, 0);
        mesh_run(m, 2 * s.lifetime_ms);
    }
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == LIFETIMES * KEYS && r.stale_fetches == 0);
}

Test(leases, a_miss_that_may_not_wait_is_told_at_once_and_fetches_nothing)
{
    mesh_settings s = healthy(8);
    s.never_waits_percent = 100;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, KEYS, 0);
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == KEYS && r.busy == 7 * KEYS && r.slow_misses == 0);
}

Test(leases, a_draining_node_owns_no_key_and_still_shares_its_fetches)
{
    mesh_settings s = healthy(3);
    s.draining = 1;
    lease_mesh *m = mesh_new(&s);
    burst(m, 2, KEYS, 1000);
    cr_expect_eq(mesh_counters(m, 2).received_bytes, 0);
    burst(m, s.nodes, 2 * KEYS, 0);
    cr_expect_eq(mesh_finish(m).origin_fetches, 2 * KEYS);
}

Test(leases, a_frozen_owner_delays_only_the_first_misses)
{
    const mesh_settings s = healthy(4);
    lease_mesh *m = mesh_new(&s);
    mesh_set_frozen(m, 3, true);
    for (unsigned key = 0; key < 900; key++) {
        mesh_request(m, key % 3, key);
        mesh_run(m, 20);
    }
    const mesh_results r = mesh_results_so_far(m);
    cr_expect(r.slow_misses >= 3 && r.slow_misses <= 9, "%lu", r.slow_misses);
    cr_expect_lt(r.longest_wait_ms, 300);
    cr_expect_eq(mesh_counters(m, 0).members, 2);
    mesh_set_frozen(m, 3, false);
    mesh_run(m, 100);
    cr_expect_eq(mesh_counters(m, 0).members, 3);
    mesh_finish(m);
}

Test(leases, distant_members_earn_a_longer_timeout)
{
    mesh_settings s = healthy(3);
    s.delay_ms = 150;
    lease_mesh *m = mesh_new(&s);
    for (unsigned key = KEYS; key < 3 * KEYS; key++) {
        mesh_request(m, key % 3, key);
        mesh_run(m, 500);
    }
    mesh_run(m, COLLAPSE_MS);
    const uint64_t before = mesh_results_so_far(m).origin_fetches;
    burst(m, s.nodes, KEYS, 0);
    cr_expect_eq(mesh_finish(m).origin_fetches - before, KEYS);
}

Test(leases, the_tables_are_bounded)
{
    mesh_settings s = healthy(2);
    s.max_keys = 16;
    lease_mesh *m = mesh_new(&s);
    burst(m, s.nodes, MESH_MAX_KEYS, 0);
    cr_expect_lt(MESH_MAX_KEYS / 2, mesh_counters(m, 0).over_limit);
    for (unsigned key = 0; key < MESH_MAX_KEYS; key++) {
        mesh_evict(m, 0, key);
        mesh_evict(m, 1, key);
        mesh_request(m, 0, key);
        mesh_run(m, 50);
        cr_assert_leq(mesh_counters(m, 0).keys, 3 * s.max_keys);
    }
    mesh_finish(m);
}

Test(leases, a_bar_on_older_copies_takes_only_newer_ones)
{
    mesh_settings s = healthy(3);
    s.digest_lag_ms = 100;
    lease_mesh *m = mesh_new(&s);
    mesh_request(m, 0, 1);
    mesh_run(m, 1000);
    mesh_bar_older_copies(m, 1);
    mesh_run(m, 100);
    mesh_request(m, 0, 2);
    mesh_run(m, 1000);
    mesh_request(m, 1, 1);
    mesh_request(m, 1, 2);
    const mesh_results r = mesh_finish(m);
    cr_expect(r.origin_fetches == 3 && r.sibling_fetches == 1);
}

Test(leases, every_miss_is_answered_in_time_whatever_goes_wrong)
{
    uint64_t misses = 0;
    uint64_t sibling_fetches = 0;
    for (uint64_t seed = 1; seed <= 192; seed++) {
        const mesh_settings s = {seed,
                                 2 + (unsigned)(seed % 7),
                                 seed % 5 == 0 ? 100 : 2000,
                                 ORIGIN_MS,
                                 .max_keys = seed % 11 == 0 ? 4 : 0,
                                 .headers_ms = seed % 3 == 0 ? 100 : 0,
                                 .lifetime_ms = 1500,
                                 .delay_ms = (uint32_t)(seed % 13),
                                 .digest_lag_ms = seed & 8 ? 500 : 0,
                                 .false_positive_percent = 10,
                                 .lost_percent = seed & 1 ? 10 : 0,
                                 .late_percent = seed & 2 ? 10 : 0,
                                 .unknown_member_percent = seed & 4 ? 25 : 0,
                                 .failed_percent = 10,
                                 .unreported_percent = 5,
                                 .cancelled_percent = 5,
                                 .surveys = seed > 96,
                                 .stale_ms = seed > 96 && seed % 3 != 0 ? 3000 : 0,
                                 .reports_origin_failures = seed & 16,
                                 .progress_ms = seed & 32 ? 40 : 0,
                                 .patience_ms = seed & 32 ? 3000 : 0,
                                 .never_waits_percent = seed & 64 ? 10 : 0,
                                 .draining = seed % 5 == 1};
        lease_mesh *m = mesh_new(&s);
        for (unsigned phase = 0; phase < 5; phase++) {
            random_traffic(m, s.nodes, 20, 300);
            mesh_shuffle_members(m);
        }
        const mesh_results r = mesh_finish(m);
        misses += r.misses;
        sibling_fetches += r.sibling_fetches;
    }
    cr_expect_lt(misses / 4, sibling_fetches);
}

Test(leases, messages_have_the_documented_bytes)
{
    static const struct {
        cd_lease_message message;
        size_t len;
        const char *bytes;
    } cases[] = {
        {{CD_LEASE_CLAIM, 0x0102, 0x1112131415161718}, 10, "\1\2\21\22\23\24\25\26\27\30"},
        {{CD_LEASE_RECLAIM, 1, 2, .generation = 3}, 11, "\0\1\0\0\0\0\0\0\0\2\3"},
        {{CD_LEASE_RENEW, .short_key = 2, .time_ms = 127}, 10, "\0\0\0\0\0\0\0\2\x80\1"},
        {{CD_LEASE_CONFIRM, 1, .key = {"0123456789abcde"}}, 18, "\0\0010123456789abcde"},
        {{CD_LEASE_REFER, 1, .holder = 0x01020304, .generation = 5}, 7, "\0\1\1\2\3\4\5"},
        {{CD_LEASE_HAVE, 1, .time_ms = CD_AGE_UNKNOWN}, 3, "\0\1\0"},
        {{CD_LEASE_PONG, 1}, 2, "\0\1"},
        {{CD_LEASE_STALE, 1, .time_ms = 4}, 3, "\0\1\5"},
    };
    static const unsigned types[] = {0, 1, 2, 3, 7, 9, 12, 14};
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        cd_buf body = {0};
        cd_lease_message decoded;
        cd_lease_encode(&cases[i].message, &body);
        cr_assert(cases[i].message.type == types[i] && body.len == cases[i].len);
        cr_expect_arr_eq(body.data, cases[i].bytes, body.len);
        cr_expect(!cd_lease_decode(types[i], (cd_span){body.data, body.len - 1}, &decoded));
        cr_assert(cd_lease_decode(types[i], (cd_span){body.data, body.len}, &decoded));
        cr_expect_eq(decoded.time_ms, cases[i].message.time_ms);
        cd_buf_free(&body);
    }
}
