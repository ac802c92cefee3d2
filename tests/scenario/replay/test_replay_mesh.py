"""digest-replay's meshes: against a model, and on traffic whose outcome can be counted by hand."""
import unittest

from lab.core import LabTest, shared
from lab.replay import KEYS, LOG, by_strategy, model_mesh, size_of, squid_line, squid_log
from lab.traces import replay


class Meshes(LabTest):
    def check(self, results, keys, node_of, nodes, *size):
        _, nearby, nowhere = model_mesh(keys, node_of, nodes, *size)
        alone = model_mesh(keys, node_of, nodes, *size, peering=False)[2]
        misses = nearby + nowhere
        requests = len(keys)
        for name, fetched in (("none", alone), ("perfect", nowhere), ("icp", nowhere)):
            self.assertEqual(results[name]["origin_fetches"], len(fetched))
            self.assertEqual(results[name]["origin_bytes"], sum(map(size_of, fetched)))
        self.assertAlmostEqual(results["icp"]["messages_per_request"], 2 * len(misses) / requests)
        self.assertEqual(results["icp"]["peering_bytes"],
                         (nodes - 1) * sum(46 + 2 * len(f"http://h/{key}") for key in misses))
        for r in results.values():
            self.assertEqual(r["hits"] + r["sibling_hits"] + r["origin_fetches"], requests)
            self.assertAlmostEqual(r["cost"],
                                   (r["sibling_requests"] + 3 * r["origin_fetches"]) / requests)
        for r in results["cab"], results["hourly"]:
            self.assertAlmostEqual((r["origin_fetches"] - r["false_negatives"]) / len(nowhere), 1,
                                   delta=0.05)
            self.assertEqual(r["sibling_hits"] + r["false_positives"], r["sibling_requests"])
            self.assertAlmostEqual(r["peering_bytes"] / (nodes - 1) / requests,
                                   r["bytes_per_request"])
        self.assertLessEqual(results["cab"]["worst_segment_bytes_per_request"], 2.5)

    def test_round_robin(self):
        results = by_strategy(replay("-", "--nodes", 3, "--capacity", 300, stdin=LOG))
        self.check(results, KEYS, lambda i: i % 3, 3, 300)
        self.assertGreater(results["cab"]["sibling_hits"], results["perfect"]["sibling_hits"] / 2)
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
        self.check(results, keys, lambda i: i % 5 == 0, 2, 153600, size_of)

    def test_clients_that_share_nothing_gain_only_if_they_are_split(self):
        log = "".join(squid_line(i, key, client=key % 50) for i, key in enumerate(KEYS[:9000]))
        flags = ["-", "--nodes", 4, "--capacity", 300, "--budget", 20, "--trust-log"]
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
        self.check(results, keys, lambda i: i % 64, 64, 20)


class KeepRule(unittest.TestCase):
    def test_never(self):
        results = by_strategy(replay("-", "--nodes", 3, "--capacity", 300, "--keep", "never",
                                     "--strategy", "perfect,icp", stdin=LOG))
        counts = tuple(map(len, model_mesh(KEYS, lambda i: i % 3, 3, 300, keep=False)))
        for r in results.values():
            self.assertEqual((r["hits"], r["sibling_hits"], r["origin_fetches"]), counts)

    def test_a_hot_object_crosses_to_each_full_sibling_three_times(self):
        filler = [f"once{i}" for i in range(600)]  # fills every cache
        for rule, crossings in ("always", 2), ("hot", 6), ("never", 60):
            r, = replay("-", "--nodes", 3, "--capacity", 200, "--keep", rule, "--strategy",
                        "perfect", stdin="\n".join(filler + ["hot"] * 90))["results"]
            self.assertEqual((r["sibling_hits"], r["keep"]), (crossings, rule))

    def test_hot_stores_every_copy_while_there_is_room(self):
        keys = [f"k{i}" for i in range(100)] * 30
        r, = replay("-", "--nodes", 3, "--capacity", 200, "--keep", "hot", "--strategy", "perfect",
                    stdin="\n".join(keys))["results"]
        self.assertEqual((r["origin_fetches"], r["sibling_hits"]), (100, 200))


class FetchesInFlight(unittest.TestCase):
    """Three nodes are asked for each of 50 cold objects, 1 ms apart."""
    BURST = "".join(f"k{i // 3}\n" for i in range(150))

    def play(self, *flags, keys=BURST, rate=1000):
        return by_strategy(replay("-", "--nodes", 3, "--capacity", 1000, "--rate", rate,
                                  "--strategy", "cab-fp,icp,consistent-hash,none", *flags,
                                  stdin=keys))

    def test_without_leases_only_hashing_collapses_a_burst(self):
        results = self.play("--origin-time", 0.3)
        self.assertEqual({name: r["origin_fetches"] for name, r in results.items()},
                         {"cab-fp": 150, "icp": 150, "none": 150, "consistent-hash": 50})
        self.assertEqual(results["consistent-hash"]["collapsed_requests"], 100)
        self.assertEqual(results["none"]["origin_peak_per_second"], 150)

    def test_leases_collapse_it_at_any_delay(self):
        for delay in 0, 0.0002, 0.05:
            r = self.play("--origin-time", 0.3, "--collapse", 5, "--delay", delay)["cab-fp"]
            self.assertEqual((r["origin_fetches"], r["sibling_hits"], r["lease_waits"]),
                             (50, 100, 100))
            self.assertLessEqual(r["lease_bytes"], 64 * 150)
            self.assertAlmostEqual(r["lease_wait_seconds"] / 100, 0.3, delta=0.01 + 4 * delay)

    def test_a_wait_ends_at_the_limit(self):
        r = self.play("--origin-time", 3, "--collapse", 1)["cab-fp"]
        self.assertEqual(r["origin_fetches"], 150)
        self.assertLessEqual(r["lease_wait_seconds"], 100 * 1)
        self.assertGreater(r["lease_wait_seconds"], 99 * 0.99)

    def test_a_hot_object_is_refreshed_once_in_each_lifetime(self):
        results = self.play("--origin-time", 0.1, "--ttl", 4.9, "--collapse", 5,
                            keys="hot\n" * 10000, rate=100)
        self.assertEqual(results["none"]["origin_fetches"], 3 * 20)
        self.assertEqual(results["consistent-hash"]["origin_fetches"], 20)
        self.assertEqual(results["cab-fp"]["origin_fetches"], 20)

    def test_the_peak_is_not_that_of_the_cold_start(self):
        seconds = [0] * 30 + list(range(1, 500)) + [500] * 12
        log = "".join(squid_line(second, key) for key, second in enumerate(seconds))
        r, = replay("-", "--nodes", 2, "--strategy", "none", stdin=log)["results"]
        self.assertEqual(r["origin_peak_per_second"], 12)

    def test_every_request_is_answered_once_on_any_number_of_threads(self):
        flags = ["--generate", "20k", "--objects", "2k", "--nodes", 3, "--capacity", "100,1MB",
                 "--policy", "w-tinylfu,frd,hyperbolic", "--strategy", "cab-fp,hourly", "--ttl", 20,
                 "--origin-time", 0.4, "--delay", 0.05, "--collapse", 0.5, "--keep", "hot"]
        report = replay(*flags, "--threads", 1)
        self.assertEqual(replay(*flags, "--threads", 5), report)
        for r in report["results"]:
            self.assertEqual(r["hits"] + r["sibling_hits"] + r["origin_fetches"], 20000)

    def test_web12_comes_close_to_hashing_on_half_its_hops(self):
        ours, hashing = replay(shared("traces/web12.keys.xz"), "--nodes", 4, "--capacity", 500,
                               "--keep", "hot", "--collapse", 5, "--rate", 100, "--strategy",
                               "cab-fp,consistent-hash")["results"]
        self.assertLessEqual(ours["origin_fetches"] / hashing["origin_fetches"], 1.12)
        self.assertLessEqual(ours["sibling_requests"] / hashing["sibling_requests"], 0.55)
