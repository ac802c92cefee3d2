"""cab and the hourly digest against published and independently modelled costs."""
import unittest

from lab.core import shared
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

    def test_lru_hits_on_the_other_traces(self):
        for row in reference("model-costs.tsv"):
            if row["format"] != "arc":
                r, = replay(shared("traces/" + row["file"]), "--capacity", row["capacity"],
                            "--strategy", "cab")["results"]
                self.assertEqual(r["hits"], int(row["lru_hits"]))
                self.assertLessEqual(r["worst_segment_bytes_per_request"], 2.5)

    def test_hourly(self):
        for name, flags, cost in (("bu95.squid.log.xz", ["--capacity", 4000], 2.1486),
                                  ("scarab.keys.xz", ["--capacity", 16000, "--rate", 100], 2.5074)):
            r, = replay(shared("traces/" + name), "--strategy", "hourly", *flags)["results"]
            self.assertAlmostEqual(r["cost"] / cost, 1, delta=0.01)
