#include <criterion/criterion.h>

#include "digest/core/mix.h"
#include "digest/purge/queue.h"
#include "tests/unit/purge/purge_mesh.h"

enum { LARGE_LOG_BYTES = 1 << 20, SMALL_LOG_BYTES = 1000, SETTLE_MS = 1500, SEEDS = 100 };

static void request_everywhere(purge_mesh *m)
{
    for (unsigned i = 0; i < PURGE_NODES * PURGE_URLS; i++)
        purge_mesh_request(m, i / PURGE_URLS, i % PURGE_URLS);
    purge_mesh_run(m, SETTLE_MS);
}

static purge_mesh *warm_mesh(purge_mesh_config config)
{
    purge_mesh *m = purge_mesh_new(&config);
    purge_mesh_run(m, 100);
    request_everywhere(m);
    return m;
}

static bool purge_url(purge_mesh *m, unsigned url, bool by_operator)
{
    return purge_mesh_purge(m, 0, url, CD_PURGE_URL, CD_PURGE_HARD, by_operator);
}

static void purge_at_random(purge_mesh *m, unsigned node, unsigned url, uint64_t *random)
{
    const bool by_url = cd_random_below(random, 2) == 0;
    const cd_purge_kind kind = by_url ? CD_PURGE_URL : cd_random_below(random, CD_PURGE_KINDS);
    const unsigned modes = kind == CD_PURGE_URL ? CD_PURGE_MODES : kind == CD_PURGE_BAN ? 1 : 2;
    const cd_purge_mode mode = cd_random_below(random, modes);
    purge_mesh_purge(m, node, url, kind, mode, cd_random_below(random, 3) == 0);
}

static void take_random_step(purge_mesh *m, uint64_t *random)
{
    const unsigned node = cd_random_below(random, PURGE_NODES);
    const unsigned other = cd_random_below(random, PURGE_NODES);
    const unsigned url = cd_random_below(random, PURGE_URLS);
    const bool recovers = cd_random_below(random, 3) > 0;
    const unsigned choice = cd_random_below(random, 100);
    if (choice < 72)
        purge_mesh_request(m, node, url);
    else if (choice < 85)
        purge_at_random(m, node, url, random);
    else if (choice < 90)
        purge_mesh_set_link(m, node, other, recovers);
    else if (choice < 91)
        purge_mesh_reboot(m, node);
    else if (choice < 97)
        purge_mesh_set_peerd(m, node, recovers);
    else
        purge_mesh_pause_proxy(m, node, !recovers);
    /* The long pauses take it past timeouts. */
    const bool pauses = cd_random_below(random, 500) == 0;
    purge_mesh_run(m, pauses ? 3 * CD_RELAY_RETRY_MS : 1 + cd_random_below(random, 20));
}

static void reconnect(purge_mesh *m)
{
    for (unsigned a = 0; a < PURGE_NODES; a++) {
        purge_mesh_set_peerd(m, a, true);
        purge_mesh_pause_proxy(m, a, false);
        for (unsigned b = 0; b < PURGE_NODES; b++)
            purge_mesh_set_link(m, a, b, true);
    }
}

/* Returns the old copies that are held or obtained once the mesh is whole again. */
static unsigned run_at_random(purge_mesh_config config, purge_mesh_counts *counts)
{
    purge_mesh *m = purge_mesh_new(&config);
    uint64_t random = cd_mix(config.seed);
    for (unsigned i = 0; i < 500; i++)
        take_random_step(m, &random);
    reconnect(m);
    purge_mesh_run(m, config.loss_percent > 0 ? 30000 : SETTLE_MS);
    unsigned old = purge_mesh_old_copies(m);
    request_everywhere(m);
    old += purge_mesh_old_copies(m);
    *counts = purge_mesh_count(m);
    purge_mesh_free(m);
    return old;
}

Test(purge, no_old_copy_outlives_any_order_of_purges_fetches_cuts_and_restarts)
{
    purge_mesh_counts total = {0};
    for (unsigned seed = 1; seed <= SEEDS; seed++) {
        const purge_mesh_config config = {seed, LARGE_LOG_BYTES, .loss_percent = seed % 4 ? 0 : 5};
        purge_mesh_counts counts;
        cr_expect_eq(run_at_random(config, &counts), 0, "seed %u", seed);
        cr_expect_eq(counts.old_copies_stored, 0, "seed %u", seed);
        cr_expect_eq(counts.gaps, 0, "seed %u", seed);
        total.sibling_fetches += counts.sibling_fetches;
        total.overlapping_fetches += counts.overlapping_fetches;
        for (unsigned i = 0; i < 2 * CD_PURGE_KINDS; i++)
            total.removed[i / 2][i % 2] += counts.removed[i / 2][i % 2];
    }
    cr_expect_lt(20 * SEEDS, total.sibling_fetches);
    cr_expect_lt(10 * SEEDS, total.overlapping_fetches);
    for (unsigned kind = 0; kind < CD_PURGE_KINDS; kind++) {
        cr_expect_lt(SEEDS, total.removed[kind][CD_PURGE_HARD], "kind %u", kind);
        if (kind != CD_PURGE_BAN)
            cr_expect_lt(SEEDS, total.removed[kind][CD_PURGE_SOFT], "kind %u", kind);
    }
}

Test(purge, the_simulation_finds_a_fetch_that_a_purge_overtook)
{
    unsigned old = 0;
    for (unsigned seed = 1; seed <= SEEDS && old == 0; seed++)
        old += run_at_random((purge_mesh_config){seed, LARGE_LOG_BYTES, .trusts_arrivals = true},
                             &(purge_mesh_counts){0});
    cr_expect_neq(old, 0);
}

Test(purge, a_fetch_in_the_millisecond_of_the_purge_is_shared)
{
    purge_mesh *m = warm_mesh((purge_mesh_config){1, LARGE_LOG_BYTES});
    cr_expect_eq(purge_mesh_count(m).origin_fetches, PURGE_URLS);
    for (unsigned url = 0; url < PURGE_URLS; url++) {
        cr_assert(purge_url(m, url, false));
        purge_mesh_request(m, 0, url);
    }
    purge_mesh_run(m, SETTLE_MS);
    request_everywhere(m);
    cr_expect_eq(purge_mesh_old_copies(m), 0);
    cr_expect_eq(purge_mesh_count(m).origin_fetches, 2 * PURGE_URLS);
    purge_mesh_free(m);
}

Test(purge, a_purge_is_logged_once_and_applied_once_at_each_sibling)
{
    purge_mesh *m = warm_mesh((purge_mesh_config){1, LARGE_LOG_BYTES});
    cr_assert(purge_url(m, 0, false));
    purge_mesh_run(m, 5 * CD_RELAY_RETRY_MS);
    for (unsigned node = 0; node < PURGE_NODES; node++) {
        const cd_relay_counters counters = cd_relay_count(purge_mesh_relay(m, node));
        cr_expect_eq(counters.logged, node == 0);
        cr_expect_eq(counters.applied, node != 0);
    }
    purge_mesh_free(m);
}

Test(purge, a_node_that_fell_off_the_log_knows_it_and_flushes_if_set_to)
{
    for (int flushes = 0; flushes <= 1; flushes++) {
        purge_mesh *m = warm_mesh((purge_mesh_config){1, SMALL_LOG_BYTES, flushes});
        purge_mesh_set_peerd(m, 1, false);
        for (unsigned i = 0; i < 50; i++) {
            cr_assert(purge_url(m, i == 0 ? 0 : 1, false));
            purge_mesh_run(m, 50);
        }
        cr_expect_leq(cd_relay_count(purge_mesh_relay(m, 0)).log_bytes, SMALL_LOG_BYTES);
        purge_mesh_set_peerd(m, 1, true);
        purge_mesh_run(m, SETTLE_MS);
        cr_expect_eq(purge_mesh_count(m).gaps, 1);
        cr_expect_eq(purge_mesh_count(m).flushes, flushes);
        cr_expect_eq(purge_mesh_old_copies(m), !flushes);
        purge_mesh_free(m);
    }
}

Test(purge, a_stalled_proxy_takes_bounded_memory_and_delays_no_other)
{
    purge_mesh *m = warm_mesh((purge_mesh_config){1, LARGE_LOG_BYTES});
    purge_mesh_pause_proxy(m, 1, true);
    for (unsigned i = 0; i < 5000; i++)
        cr_assert(purge_url(m, 0, false));
    purge_mesh_run(m, 3 * CD_RELAY_RETRY_MS);
    cr_expect_eq(cd_relay_count(purge_mesh_relay(m, 2)).applied, 5000);
    cr_expect_lt(cd_relay_count(purge_mesh_relay(m, 1)).pending, 2000);
    purge_mesh_pause_proxy(m, 1, false);
    purge_mesh_run(m, SETTLE_MS);
    cr_expect_eq(cd_relay_count(purge_mesh_relay(m, 1)).applied, 5000);
    purge_mesh_free(m);
}

Test(purge, an_operator_is_refused_before_a_member_would_miss_a_purge)
{
    purge_mesh *m = warm_mesh((purge_mesh_config){1, SMALL_LOG_BYTES});
    purge_mesh_pause_proxy(m, 1, true);
    unsigned accepted = 0;
    for (unsigned i = 0; i < 50; i++) {
        accepted += purge_url(m, 0, true);
        purge_mesh_run(m, 50);
    }
    cr_expect_eq(accepted, SMALL_LOG_BYTES / cd_purge_record_bytes(strlen("/0/a")));
    cr_expect_eq(cd_relay_count(purge_mesh_relay(m, 0)).refused, 50 - accepted);
    purge_mesh_free(m);
}

static bool travels(cd_purge_kind kind, const char *text)
{
    return !cd_purge_fault(&(cd_purge){.kind = kind, .text = slice_of(text)});
}

Test(purge, text_that_could_end_a_line_or_a_url_never_travels)
{
    static char long_url[CD_PURGE_MAX_TEXT_BYTES + 2];
    memset(long_url, 'a', sizeof long_url - 1);
    cr_expect(travels(CD_PURGE_URL, long_url + 1));
    cr_expect_not(travels(CD_PURGE_URL, long_url));
    cr_expect_not(travels(CD_PURGE_URL, "http://a/ HTTP/1.1"));
    cr_expect(travels(CD_PURGE_BAN, "obj.http.tag ~ a"));
    cr_expect_not(travels(CD_PURGE_BAN, "obj.http.tag ~ a\nstop"));
    cr_expect_not(travels(CD_PURGE_EVERYTHING, "a"));
}
