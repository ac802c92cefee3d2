"""cab-fp's headline figures, on the shorter traces. The benchmarks have them all."""
import statistics
import unittest

from lab.core import shared
from lab.results import POLICIES, capacities, excess_ratios, recovery
from lab.traces import replay


class Figures(unittest.TestCase):
    def test_its_excess_is_a_small_part_of_cabs(self):
        ratios = []
        for name, capacity in (("arc-P3.lis.xz", 4000), ("scarab.keys.xz", 4000),
                               ("scarab.keys.xz", 64000), ("web12.keys.xz", 1000),
                               ("bu95.squid.log.xz", 4000)):
            result, = replay(shared("traces/" + name), "--capacity", capacity,
                             "--strategy", "cab-fp")["results"]
            ratios.append(result["excess"] / capacities()[name][capacity])
            self.assertLess(ratios[-1], 0.10, name)
            self.assertLessEqual(result["worst_segment_bytes_per_request"], 2.5)
        self.assertLess(statistics.geometric_mean(ratios), 0.05)

    def test_it_beats_cab_at_any_budget_under_any_policy(self):
        cells = excess_ratios(shared("traces/web12.keys.xz"), "200,1000", "0.6,2.5,10", POLICIES)
        self.assertEqual(len(cells), 24)
        for result, ratio in cells:
            self.assertLess(ratio, 1, result)
            self.assertLessEqual(result["worst_segment_bytes_per_request"], result["budget"])

    def test_it_recovers_from_a_change_of_workload_in_one_segment(self):
        for change in recovery(16000, segments=3):
            self.assertLess(change.after / change.steady, 1.2, change)
