"""digest-replay's experiments, against models of their own and against each other."""
import collections
import itertools
import math
import unittest

from lab.core import LabTest, run
from lab.traces import replay, zipf

KEYS = zipf(30000, 5000, seed=2)
POLICIES = "lru,w-tinylfu,frd,hyperbolic"


def size_of(key):
    return 100 + key * 7919 % 5000 * (40 if key % 97 == 0 else 1)


def squid_line(second, key, client=1):
    return (f"{1700000000 + second}.250 12 10.0.0.{client} TCP_MISS/200 {size_of(key)} GET "
            f"http://h/{key} - HIER_DIRECT/127.0.0.1 text/html\n")


def squid_log(keys):
    return "".join(itertools.starmap(squid_line, enumerate(keys)))


LOG = squid_log(KEYS)


def by_strategy(report):
    return {r["strategy"]: r for r in report["results"]}


def model_mesh(keys, node_of, nodes, capacity, weight=lambda key: 1):
    """LRU caches. Returns the keys of local hits, of misses that a sibling had, and of the rest."""
    caches = [collections.OrderedDict() for _ in range(nodes)]
    used = [0] * nodes
    local, nearby, nowhere = [], [], []
    for i, key in enumerate(keys):
        node = node_of(i)
        if key in caches[node]:
            caches[node].move_to_end(key)
            local.append(key)
            continue
        (nearby if any(key in cache for cache in caches) else nowhere).append(key)
        if weight(key) <= capacity:
            caches[node][key] = weight(key)
            used[node] += weight(key)
        while used[node] > capacity:
            used[node] -= caches[node].popitem(last=False)[1]
    return local, nearby, nowhere


class OneCache(LabTest):
    def test_costs_follow_from_the_counts(self):
        results = by_strategy(replay("-", "--capacity", 500, stdin=LOG))
        hits = len(model_mesh(KEYS, lambda i: 0, 1, 500)[0])
        for r in results.values():
            self.assertEqual((r["hits"], r["nodes"], r["budget"]), (hits, 1, 2.5))
            excess = (r["false_positives"] + 2 * r["false_negatives"]) / len(KEYS)
            self.assertAlmostEqual(r["excess"], excess)
            self.assertAlmostEqual(r["cost"], 3 - 2 * hits / len(KEYS) + excess)
        self.assertEqual(results["cache-first"]["false_positives"], len(KEYS) - hits)
        self.assertLessEqual(results["cab"]["worst_segment_bytes_per_request"], 2.5)
        self.assertLess(results["cab"]["cost"], results["hourly"]["cost"])
        self.assertAlmostEqual(results["hourly"]["bytes_per_request"], 8 * (313 + 128) / len(KEYS))

    def test_a_sweep_equals_its_single_runs_on_any_number_of_threads(self):
        workload = ["--generate", "70k", "--objects", "5k", "--strategy", "cab,hourly"]
        sweep = [*workload, "--policy", "frd,hyperbolic", "--capacity", "300,9MB",
                 "--budget", "1,4", "--miss-penalty", "2,30", "--timeline"]
        report = replay(*sweep, "--threads", 1)
        self.assertEqual(replay(*sweep, "--threads", 7), report)
        self.assertEqual(len({(r["policy"], r["capacity"], r["budget"], r["miss_penalty"],
                               r["strategy"]) for r in report["results"]}), 32)
        single = replay(*workload, "--policy", "hyperbolic", "--capacity", 300, "--budget", 4,
                        "--miss-penalty", 30)
        self.assertEqual(single["results"], report["results"][22:24])

    def test_a_fresh_digest_misses_nothing_under_any_policy(self):
        results = replay("-", "--policy", POLICIES, "--capacity", "200,150kB", "--strategy",
                         "hourly", "--hourly-period", 1, "--hourly-bits", 64,
                         stdin=squid_log(KEYS[:5000]))["results"]
        self.assertEqual(len({r["hits"] for r in results}), 8)
        for r in results:
            self.assertEqual(r["false_negatives"], 0)
            self.assertLess(r["false_positives"], 5)
        self.assertAlmostEqual(results[0]["bytes_per_request"], 4999 * (1600 + 128) / 5000)

    def test_the_timeline_follows_traces_played_in_turn(self):
        hot, cold = self.lab.dir / "hot", self.lab.dir / "cold"
        hot.write_text("".join(f"k{key}\n" for key in zipf(10000, 520, seed=1)))
        cold.write_text("".join(f"once{i}\n" for i in range(21000)))
        report = replay(hot, cold, hot, "--capacity", 500, "--strategy", "cab", "--accounting",
                        "model", "--timeline")
        (total,), timeline = report["results"], report["timeline"]
        self.assertEqual([s["last_request"] for s in timeline], [*range(5000, 41000, 5000), 41000])
        self.assertEqual([s["input"] for s in timeline], [0, 0, 1, 1, 1, 1, 2, 2, 2])
        self.assertEqual([s["complete"] for s in timeline], [True] * 8 + [False])
        self.assertEqual(timeline[2]["file"], str(cold))
        self.assertEqual((timeline[1]["mode"], timeline[1]["interval"]), (2, 10))
        self.assertGreater(timeline[1]["hit_ratio"], 0.9)
        self.assertEqual(timeline[5]["hit_ratio"], 0)
        self.assertLess(timeline[5]["size_bits"] / timeline[5]["interval"],
                        timeline[1]["size_bits"] / timeline[1]["interval"])
        for name in ("false_positives", "false_negatives"):
            self.assertEqual(sum(s[name] for s in timeline), total[name])
        sent = sum(s["bytes_per_request"] * s["requests"] for s in timeline)
        self.assertAlmostEqual(sent / 41000, total["bytes_per_request"])

    def test_the_generator_repeats_itself_and_heeds_its_options(self):
        def hits(*flags):
            report = replay("--generate", "20k", "--capacity", 500, "--strategy", "perfect", *flags)
            self.assertEqual(report["requests"], 20000)
            return report["results"][0]["hits"]
        self.assertEqual(hits(), hits())
        self.assertNotEqual(hits(), hits("--seed", 2))
        self.assertLess(hits("--skew", 0), hits("--skew", 1))
        self.assertLess(hits(), hits("--objects", 100))


class StaticConfigurations(unittest.TestCase):
    """The grid has a Bloom filter of its own, which must agree with the real engine's."""
    WORKLOAD = ["--generate", "12k", "--objects", "3k", "--capacity", 200]

    def static(self, size, interval, *flags):
        return replay(*self.WORKLOAD, *flags, "--strategy", "static", "--static-size", size,
                      "--static-interval", interval)["results"][0]

    def test_one_that_is_too_dear_is_policed_and_named(self):
        self.assertLessEqual(self.static(3000, 10)["worst_segment_bytes_per_request"], 2.5)
        output = run("digest-replay", *self.WORKLOAD, "--static-size", 3000,
                     "--static-interval", 10, "--budget", "2.5,100").stdout
        self.assertIn("static at 2.5 is over its budget", output)
        self.assertNotIn("static at 100 is over", output)
        self.assertRegex(output, r"static at 100 .*\nhourly .*\ncache-first .*\nperfect ")

    def test_best_static_is_what_the_engine_gives_and_no_neighbour_beats_it(self):
        sizes = [int(500 * 1.1 ** i) for i in range(19)] + [3000]
        intervals = [int(10 * 1.15 ** i) for i in range(21)]
        for policy, budget in (("lru", 2.5), ("w-tinylfu", 2.5), ("frd", 5)):
            flags = ["--policy", policy, "--budget", budget, "--accounting", "model"]
            best, = replay(*self.WORKLOAD, *flags, "--strategy", "best-static")["results"]
            same = self.static(best["size_bits"], best["interval"], *flags)
            self.assertEqual(same["dropped_updates"], 0)
            self.assertLessEqual(best["worst_segment_bytes_per_request"], budget)
            for name in ("hits", "cost", "false_positives", "false_negatives", "bytes_per_request",
                         "worst_segment_bytes_per_request"):
                self.assertAlmostEqual(best[name], same[name], msg=name)
            row, column = sizes.index(best["size_bits"]), intervals.index(best["interval"])
            for size, interval in itertools.product(sizes[max(row - 1, 0):row + 2],
                                                    intervals[max(column - 1, 0):column + 2]):
                other = self.static(size, interval, *flags)
                self.assertTrue(other["dropped_updates"] or other["cost"] >= best["cost"], other)

    def test_on_the_wire_its_estimates_are_close(self):
        for budget in (0.005, 2.5, 10):  # the first needs more intervals than one word has lanes
            flags = ["--budget", budget]
            best, = replay(*self.WORKLOAD, *flags, "--strategy", "best-static")["results"]
            same = self.static(best["size_bits"], best["interval"], *flags)
            self.assertLessEqual(best["bytes_per_request"], budget)
            self.assertTrue(math.isclose(best["cost"], same["cost"], rel_tol=0.005), budget)
            self.assertTrue(math.isclose(best["bytes_per_request"], same["bytes_per_request"],
                                         rel_tol=0.02), budget)

    def test_errors_against_the_interval(self):
        points = {(p["bits_per_object"], p["interval"]): p for p in
                  replay(*self.WORKLOAD, "--strategy", "perfect", "--staleness")["staleness"]}
        self.assertEqual(set(points), {(b, 2 ** i) for b in (2, 4, 8, 16) for i in range(14)})
        self.assertEqual(points[8, 1]["false_negatives"], 0)
        for bits, interval in ((2, 1), (4, 8192), (8, 2), (16, 128)):
            engine = self.static(200 * bits, interval, "--budget", 1e6)
            for name in ("false_positives", "false_negatives"):
                self.assertEqual(points[bits, interval][name], engine[name], (bits, interval))


class Meshes(LabTest):
    def check(self, results, nodes, local, nearby, nowhere):
        misses = nearby + nowhere
        requests = len(local) + len(misses)
        for name, fetched in (("none", misses), ("perfect", nowhere), ("icp", nowhere)):
            self.assertEqual(results[name]["origin_fetches"], len(fetched))
            self.assertEqual(results[name]["origin_bytes"], sum(map(size_of, fetched)))
        self.assertEqual(results["icp"]["peering_bytes"],
                         (nodes - 1) * sum(46 + 2 * len(f"http://h/{key}") for key in misses))
        for r in results.values():
            self.assertEqual(r["hits"] + r["sibling_hits"] + r["origin_fetches"], requests)
            self.assertAlmostEqual(r["cost"],
                                   (r["sibling_requests"] + 3 * r["origin_fetches"]) / requests)
        for r in results["cab"], results["hourly"]:
            self.assertEqual(r["hits"], len(local))
            self.assertEqual(r["sibling_hits"] + r["false_negatives"], len(nearby))
            self.assertEqual(r["sibling_hits"] + r["false_positives"], r["sibling_requests"])
            self.assertAlmostEqual(r["peering_bytes"] / (nodes - 1) / requests,
                                   r["bytes_per_request"])
        self.assertLessEqual(results["cab"]["worst_segment_bytes_per_request"], 2.5)

    def test_round_robin(self):
        results = by_strategy(replay("-", "--nodes", 3, "--capacity", 300, stdin=LOG))
        local, nearby, nowhere = model_mesh(KEYS, lambda i: i % 3, 3, 300)
        self.check(results, 3, local, nearby, nowhere)
        self.assertGreater(results["cab"]["sibling_hits"], len(nearby) / 2)
        pooled = len(model_mesh(KEYS, lambda i: 0, 1, 900)[2])
        self.assertAlmostEqual(results["consistent-hash"]["origin_fetches"] / pooled, 1, delta=0.02)
        self.assertAlmostEqual(results["consistent-hash"]["sibling_requests"] / len(KEYS), 2 / 3,
                               delta=0.02)

    def test_a_log_for_each_node_with_capacity_in_bytes(self):
        keys, paths = KEYS[:9000], [self.lab.dir / "a.log", self.lab.dir / "b.log"]
        for node, path in enumerate(paths):
            path.write_text("".join(squid_line(i, key) for i, key in enumerate(keys)
                                    if (i % 5 == 0) == node))
        results = by_strategy(replay(*paths, "--spread", "file", "--capacity", "150KiB"))
        self.assertEqual((results["cab"]["capacity"], results["cab"]["capacity_unit"]),
                         (153600, "bytes"))
        self.check(results, 2, *model_mesh(keys, lambda i: i % 5 == 0, 2, 153600, size_of))

    def test_clients_that_share_nothing_gain_only_if_they_are_split(self):
        log = "".join(squid_line(i, key, client=key % 50) for i, key in enumerate(KEYS[:9000]))
        flags = ["-", "--nodes", 4, "--capacity", 300, "--budget", 20]
        split, kept = replay(*flags, stdin=log), replay(*flags, "--spread", "client", stdin=log)
        self.assertEqual(split["verdict"]["answer"], "peer")
        self.assertEqual(kept["verdict"]["answer"], "do-not-peer")
        self.assertEqual(by_strategy(kept)["perfect"]["sibling_hits"], 0)
        self.assertGreater(by_strategy(kept)["perfect"]["hits"],
                           by_strategy(split)["perfect"]["hits"])

    def test_the_largest_mesh(self):
        keys = KEYS[:3000]
        results = by_strategy(replay("-", "--nodes", 64, "--capacity", 20, "--budget", 2.5,
                                     "--rate", 100, stdin=squid_log(keys)))
        self.check(results, 64, *model_mesh(keys, lambda i: i % 64, 64, 20))


class Usage(unittest.TestCase):
    def test_what_cannot_go_together_is_refused_with_the_cure(self):
        for flags, cure in (("--capacity 20XB", "20GB"), ("--capacity 0", "16k"),
                            ("--policy lru,fifo", "hyperbolic"), ("--nodes 65", "1 to 64"),
                            ("--strategy icp", "--nodes"), ("--strategy static", "--static-size"),
                            ("--static-size 800", "--static-interval"),
                            ("--strategy best-static --nodes 2", "leave out --nodes"),
                            ("--staleness --capacity 1GB", "in objects"),
                            ("--spread file --nodes 3", "one log for each"),
                            ("--spread client", "--nodes"), ("--json --csv", "only one"),
                            ("--generate 1k", "place of a log")):
            self.assertIn(cure, run("digest-replay", "-", *flags.split(), expect=2).stderr)
        self.assertIn("--generate", run("digest-replay", expect=2).stderr)

    def test_what_the_log_cannot_answer_is_refused_with_the_cure(self):
        for flags, cure in (("--strategy hourly", "--rate"), ("--capacity 1GB", "in objects"),
                            ("--nodes 2 --spread client", "round-robin")):
            self.assertIn(cure, run("digest-replay", "-", *flags.split(), stdin="a\nb\n",
                                    expect=1).stderr)
