"""cab-fp's headline figures, on the shorter traces. tests/bench/bench_fp.py has them all."""
import statistics
import unittest

from lab.core import shared
from lab.results import POLICIES, excess_ratios, headline, recovery


class Figures(unittest.TestCase):
    def test_its_excess_is_a_small_part_of_cabs(self):
        rows = list(headline(lambda row: row["format"] != "arc" or
                             (row["file"], row["capacity"]) == ("arc-P3.lis.xz", "4000")))
        self.assertEqual(len(rows), 6)
        for result, ratio in rows:
            self.assertLess(ratio, 0.10, result)
            self.assertLessEqual(result["worst_segment_bytes_per_request"], 2.5)
        self.assertLess(statistics.geometric_mean(ratio for _, ratio in rows), 0.05)

    def test_it_beats_cab_at_any_budget_under_any_policy(self):
        cells = excess_ratios(shared("traces/web12.keys.xz"), "200,1000", "0.6,2.5,10", POLICIES)
        self.assertEqual(len(cells), 24)
        for result, ratio in cells:
            self.assertLess(ratio, 1, result)
            self.assertLessEqual(result["worst_segment_bytes_per_request"], result["budget"])

    def test_it_recovers_from_a_change_of_workload_in_one_segment(self):
        for change in recovery(16000, segments=3):
            self.assertLess(change.after / change.steady, 1.2, change)
