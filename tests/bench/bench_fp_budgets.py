"""cab-fp against our own cab at other budgets and under all policies. It plays 1.5 billion requests.

A CABDIGEST_BENCH_SCALE below 1 leaves out the two long block traces.
"""
import collections
import math
import statistics

from lab.core import shared
from lab.results import POLICIES, capacities, excess_ratios
from lab.traces import replay
from rig import SCALE, Verdicts

SMALL_BUDGETS = (0.025, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.9)


def matching_budget(excesses, target):
    """The least from which cab-fp stays within the target, between the budgets that were tried."""
    above = [i for i, excess in enumerate(excesses) if excess > target]
    if not above:
        return f"under {SMALL_BUDGETS[0]}"
    i = above[-1]
    if i + 1 == len(excesses):
        return f"over {SMALL_BUDGETS[-1]}"
    part = math.log(excesses[i] / target) / math.log(excesses[i] / excesses[i + 1])
    return f"{SMALL_BUDGETS[i] * (SMALL_BUDGETS[i + 1] / SMALL_BUDGETS[i]) ** part:.2f}"


def main():
    cells = []
    print("| Trace | Objects | The budget that matches cab's cost at 2.5 | Worst ratio |")
    for name, rows in sorted(capacities().items(), key=lambda item: item[0].startswith("arc")):
        is_long = name.startswith("arc")
        if is_long and SCALE < 1:
            continue
        path, sizes = shared("traces/" + name), ",".join(map(str, rows))
        ours = excess_ratios(path, sizes, "0.6,2.5,10" if is_long else "0.6,1.25,2.5,5,10", POLICIES)
        small = replay(path, "--strategy", "cab-fp", "--capacity", sizes,
                       "--budget", ",".join(map(str, SMALL_BUDGETS)), timeout=3600)["results"]
        for capacity in rows:
            row = [(r, ratio) for r, ratio in ours if r["capacity"] == capacity]
            target, = (r["cab_excess"] for r, _ in row if (r["policy"], r["budget"]) == ("lru", 2.5))
            match = matching_budget([r["excess"] for r in small if r["capacity"] == capacity], target)
            print(f"| {name} | {capacity:,} | {match} | {max(ratio for _, ratio in row):.2f} |",
                  flush=True)
        cells += ours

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
    verdicts = Verdicts()
    verdicts.at_most(f"cab-fp's excess over cab's, the worst of {len(cells)} cells",
                     max(ratio for _, ratio in cells), 1.05, "times", any_size=True)
    verdicts.at_most("the dearest segment, over its budget",
                     max(r["worst_segment_bytes_per_request"] / r["budget"] for r, _ in cells), 1,
                     "times", any_size=True)
    verdicts.exit()


if __name__ == "__main__":
    main()
