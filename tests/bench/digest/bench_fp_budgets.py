"""cab-fp against our own cab at other budgets and under all policies.

It plays 2 billion requests. A CABDIGEST_BENCH_SCALE below 1 leaves out the block traces.
"""
import collections
import math
import statistics

from lab.core import shared
from lab.results import POLICIES, capacities, excess_ratios
from lab.traces import replay
from rig import SCALE, Targets

SMALL_BUDGETS = (0.025, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.9)


def is_long(name):
    return name.startswith("arc")


def matching_budget(results, target):
    """The least from which cab-fp stays within the target, between the budgets that were tried."""
    curve = sorted({r["budget"]: r["excess"] for r in results}.items())
    above = [i for i, (_, excess) in enumerate(curve) if excess > target]
    if not above:
        return f"under {curve[0][0]}"
    (low, worse), (high, better) = curve[above[-1]:above[-1] + 2]
    return f"{low * (high / low) ** (math.log(worse / target) / math.log(worse / better)):.2f}"


def measure(name, rows):
    path, sizes = shared("traces/" + name), ",".join(map(str, rows))
    budgets = "0.6,2.5,10" if is_long(name) else "0.6,1.25,2.5,5,10"
    cells = excess_ratios(path, sizes, budgets, POLICIES)
    small = replay(path, "--strategy", "cab-fp", "--capacity", sizes,
                   "--budget", ",".join(map(str, SMALL_BUDGETS)), timeout=3600)["results"]
    for capacity in rows:
        row = [(r, ratio) for r, ratio in cells if r["capacity"] == capacity]
        lru = [r for r, _ in row if r["policy"] == "lru"]
        target, = (r["cab_excess"] for r in lru if r["budget"] == 2.5)
        match = matching_budget(lru + [r for r in small if r["capacity"] == capacity], target)
        print(f"| {name} | {capacity:,} | {match} | {max(ratio for _, ratio in row):.2f} |",
              flush=True)
    return cells


def main():
    print("| Trace | Objects | The budget that matches cab's cost at 2.5 | Worst ratio |")
    cells = []
    for name in sorted(capacities(), key=is_long):
        if SCALE >= 1 or not is_long(name):
            cells += measure(name, capacities()[name])

    ratios = collections.defaultdict(lambda: collections.defaultdict(list))
    for r, ratio in cells:
        ratios[r["budget"]][r["policy"]].append(ratio)
    print("\nThe median ratio of excesses, and the worst\n| Budget | Rows | "
          + POLICIES.replace(",", " | ") + " |")
    for budget, by_policy in sorted(ratios.items()):
        print(f"| {budget} | {len(by_policy['lru'])} | " + " | ".join(
            f"{statistics.median(by_policy[p]):.3f} ({max(by_policy[p]):.3f})"
            for p in POLICIES.split(",")) + " |")

    print()
    targets = Targets()
    targets.at_most(f"cab-fp's excess over cab's, the worst of {len(cells)} cells",
                    max(ratio for _, ratio in cells), 1.05, "times", any_size=True)
    targets.at_most("the dearest segment, over its budget",
                    max(r["worst_segment_bytes_per_request"] / r["budget"] for r, _ in cells), 1,
                    "times", any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
