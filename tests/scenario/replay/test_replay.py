"""digest-replay's experiments, against models of their own and against each other."""
import itertools
import math
import subprocess
import unittest

from lab.core import SANITIZED, LabTest, program, run
from lab.replay import KEYS, LOG, by_strategy, model_mesh, squid_log
from lab.traces import replay, zipf

POLICIES = "lru,w-tinylfu,frd,hyperbolic"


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

    def test_an_object_is_fresh_for_its_lifetime_under_any_policy(self):
        keys, expires, hits = KEYS[:5000], {}, 0
        for second, key in enumerate(keys):
            if second < expires.get(key, 0):
                hits += 1
            else:
                expires[key] = second + 100
        results = replay("-", "--policy", POLICIES, "--capacity", 200, "--ttl", 100, "--strategy",
                         "hourly", "--hourly-period", 1, "--hourly-bits", 64,
                         stdin=squid_log(keys))["results"]
        for r in results:  # the cache holds 100 objects at most, and its digest drops the expired
            self.assertEqual((r["hits"], r["false_negatives"]), (hits, 0))
            self.assertLess(r["false_positives"], 5)

    def test_a_delay_hides_what_was_admitted_within_it(self):
        pairs = "".join(f"k{i // 2}\n" for i in range(2000))  # each is asked for again in 10 ms

        def false_negatives(delay):
            return replay("-", "--rate", 100, "--capacity", 5000, "--budget", 1000, "--strategy",
                          "static", "--static-size", "80k", "--static-interval", 1, "--delay",
                          delay, stdin=pairs)["results"][0]["false_negatives"]
        self.assertEqual(false_negatives(0.010), 0)
        self.assertGreater(false_negatives(0.011), 990)

    def test_each_packet_is_charged(self):
        flags = "-", "--capacity", 500, "--strategy", "hourly,cab-fp"
        bare = by_strategy(replay(*flags, stdin=LOG))
        charged = by_strategy(replay(*flags, "--packet-overhead", 104, stdin=LOG))
        self.assertAlmostEqual(charged["hourly"]["messages_per_request"], 8 / len(KEYS))
        self.assertEqual(charged["hourly"]["peering_bytes"],
                         bare["hourly"]["peering_bytes"] + 8 * 104)
        self.assertGreater(bare["cab-fp"]["messages_per_request"], 2.5 / 104)
        self.assertLess(104 * charged["cab-fp"]["messages_per_request"],
                        charged["cab-fp"]["bytes_per_request"])
        self.assertLessEqual(charged["cab-fp"]["bytes_per_request"], 2.5)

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

    def test_it_agrees_with_the_engine_when_objects_expire(self):
        flags = ["--ttl", 1.5, "--accounting", "model"]
        best, = replay(*self.WORKLOAD, *flags, "--strategy", "best-static")["results"]
        same = self.static(best["size_bits"], best["interval"], *flags)
        for name in "hits", "false_positives", "false_negatives", "messages_per_request":
            self.assertEqual(best[name], same[name], name)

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
                            ("--keep hot --nodes 1", "need a mesh"), ("--keep warm", "hot"),
                            ("--collapse 5 --strategy cab", "need a mesh"),
                            ("--strategy best-static --delay 1", "--delay"),
                            ("--packet-overhead 52 --accounting model", "--accounting wire"),
                            ("--sibling-price-per-gb 1", "needs --price-per-gb"),
                            ("--generate 1k", "place of a log")):
            self.assertIn(cure, run("digest-replay", "-", *flags.split(), expect=2).stderr)
        self.assertIn("--generate", run("digest-replay", expect=2).stderr)

    def test_what_the_log_cannot_answer_is_refused_with_the_cure(self):
        for flags, cure in (("--strategy hourly", "--rate"), ("--capacity 1GB", "in objects"),
                            ("--collapse 5", "--rate"), ("--ttl 5", "--rate"),
                            ("--delay 1", "--rate"), ("--origin-time 1", "--rate"),
                            ("--price-per-gb 1", "no sizes"),
                            ("--nodes 2 --spread client", "round-robin")):
            self.assertIn(cure, run("digest-replay", "-", *flags.split(), stdin="a\nb\n",
                                    expect=1).stderr)

    def test_it_says_which_unit_a_capacity_has(self):
        output = run("digest-replay", "--generate", 100, "--strategy", "perfect", "--capacity",
                     "200M,20G").stdout
        self.assertIn("taken as 200,000,000 objects and 20,000,000,000 bytes", output)

    def test_a_run_that_cannot_fit_is_refused_with_its_size(self):
        refusal = run("digest-replay", "--generate", 100, "--capacity", "250M", "--nodes", 64,
                      "--strategy", "hourly", "--hourly-bits", 64, "--budget", "1,2,3,4,5,6,7,8",
                      expect=1).stderr
        self.assertRegex(refusal, r"250,000,000 objects it needs about [\d.]+ TB.* as in 200MB")

    def check_a_run_that_outgrows_its_memory_says_so(self):
        done = subprocess.run(["prlimit", "--as=100000000", program("digest-replay"), "--generate",
                               "50M", "--skew", "0", "--objects", "100M", "--capacity", "20M",
                               "--strategy", "perfect", "--threads", "1"],
                              capture_output=True, text=True)
        self.assertEqual(done.returncode, 1)
        self.assertRegex(done.stderr, r"does not fit in 100.0 MB.* needs about 1.3 GB")

    if not SANITIZED:  # the sanitizers reserve terabytes of addresses
        test_a_run_that_outgrows_its_memory_says_so = check_a_run_that_outgrows_its_memory_says_so
