"""digest-replay against published and independently modelled costs."""
import unittest

from lab.core import shared
from lab.results import mesh_results
from lab.traces import reference, replay


class Figures(unittest.TestCase):
    def test_cab_is_within_1_percent_of_the_paper_under_lru(self):
        published = {(r["trace"], int(r["capacity"])): float(r["cab"])
                     for r in reference("published-costs.tsv") if r["policy"] == "lru"}
        hits = {(r["file"], int(r["capacity"])): int(r["lru_hits"])
                for r in reference("model-costs.tsv")}
        for trace in ("P3", "P6"):
            name = f"arc-{trace}.lis.xz"
            results = replay(shared("traces/" + name), "--capacity", "4000,16000,64000",
                             "--accounting", "model", "--strategy", "cab")["results"]
            self.assertEqual(len(results), 3)
            for r in results:
                self.assertAlmostEqual(r["cost"] / published[trace, r["capacity"]], 1, delta=0.01)
                self.assertEqual(r["hits"], hits[name, r["capacity"]])
                self.assertLessEqual(r["worst_segment_bytes_per_request"], 2.5)

    def check_p3(self, policies, capacities, strategies):
        published = {(r["policy"], int(r["capacity"])): r
                     for r in reference("published-costs.tsv") if r["trace"] == "P3"}
        results = replay(shared("traces/arc-P3.lis.xz"), "--accounting", "model",
                         "--policy", ",".join(policies), "--capacity", ",".join(capacities),
                         "--strategy", ",".join(strategies))["results"]
        self.assertEqual(len(results), len(policies) * len(capacities) * len(strategies))
        for r in results:
            theirs = float(published[r["policy"], r["capacity"]][r["strategy"].replace("-", "_")])
            self.assertAlmostEqual(r["cost"] / theirs, 1, msg=r,
                                   delta=0.01 if r["policy"] == "lru" else 0.03)

    # A sample of the paper's table. `./bootstrap bench paper` checks all of it.

    def test_the_other_policies_are_within_3_percent_of_the_paper(self):
        self.check_p3(["w-tinylfu", "frd", "hyperbolic"], ["16k", "64k"], ["cab", "cache-first"])

    def test_best_static_is_within_1_percent_of_the_paper(self):
        self.check_p3(["lru"], ["4k"], ["best-static", "cache-first"])

    def test_lru_hits_on_the_other_traces(self):
        for row in reference("model-costs.tsv"):
            if row["format"] != "arc":
                r, = replay(shared("traces/" + row["file"]), "--capacity", row["capacity"],
                            "--strategy", "cab")["results"]
                self.assertEqual(r["hits"], int(row["lru_hits"]))
                self.assertLessEqual(r["worst_segment_bytes_per_request"], 2.5)

    # A sample of `./bootstrap bench mesh_costs`.

    def test_in_a_mesh_cab_keeps_much_of_a_perfect_digests_gain(self):
        for trace, capacity, nodes in (("scarab.keys.xz", 4000, 8), ("web12.keys.xz", 500, 4),
                                       ("web12.keys.xz", 500, 64)):
            with self.subTest(trace=trace, nodes=nodes):
                cab = mesh_results(trace, capacity, nodes, ["cab"])["cab"]
                self.assertGreaterEqual(cab["gain"], 0.45)
                self.assertLessEqual(cab["worst_segment_bytes_per_request"], 2.5)

    def test_hourly(self):
        for name, flags, cost in (("bu95.squid.log.xz", ["--capacity", 4000], 2.1486),
                                  ("scarab.keys.xz", ["--capacity", 16000, "--rate", 100], 2.5074)):
            r, = replay(shared("traces/" + name), "--strategy", "hourly", *flags)["results"]
            self.assertAlmostEqual(r["cost"] / cost, 1, delta=0.01)
