"""For doc/measuring/results.md: each strategy's cost beside its bytes, and cab-fp's excess."""
import statistics

from lab.core import shared
from lab.results import capacities, recovery
from lab.traces import replay
from rig import Targets

STRATEGIES = ("hourly", "cab", "best-static", "cab-fp", "perfect")
RATE = 100  # requests a second, for the hourly digest on a trace with no times


def rows():
    for name, cab_excess in capacities().items():
        def play(strategies, *flags):
            report = replay(shared("traces/" + name), "--strategy", ",".join(strategies), *flags,
                            "--capacity", ",".join(map(str, cab_excess)), timeout=3600)
            return {(r["strategy"], r["capacity"]): dict(r, requests=report["requests"])
                    for r in report["results"]}
        results = play(STRATEGIES[1:]) | play(STRATEGIES[:1],
                                              *(() if "log" in name else ("--rate", RATE)))
        for capacity, excess in cab_excess.items():
            yield name, capacity, excess, {s: results[s, capacity] for s in STRATEGIES}


def main():
    print("| Trace | Objects | " + " | ".join(STRATEGIES) + " |")
    table, over_our_cab = [], {}
    for name, capacity, excess, results in rows():
        cells = (f"{r['cost']:.4f} ({r['bytes_per_request']:.2f})" for r in results.values())
        print(f"| {name} | {capacity:,} | {' | '.join(cells)} |", flush=True)
        table.append((name, capacity, excess, results["cab-fp"]))
        over_our_cab[name, capacity] = results["cab-fp"]["excess"] / results["cab"]["excess"]

    print("\n| Trace | Objects | From false positives | From false negatives | Of our cab's "
          "| Of the model's |")
    for name, capacity, excess, r in table:
        false = r["false_positives"] / r["requests"]
        print(f"| {name} | {capacity:,} | {false:.4f} | {r['excess'] - false:.4f} | "
              f"{over_our_cab[name, capacity]:.3f} | {r['excess'] / excess:.3f} |")

    print()
    targets = Targets()
    web = [ratio for (name, _), ratio in over_our_cab.items() if not name.startswith("arc-")]
    for which, ratios in ("web traces", web), ("all rows", over_our_cab.values()):
        targets.note(f"cab-fp's excess against our cab's, geometric mean of {which}",
                     100 * statistics.geometric_mean(ratios), "%")
    percents = [100 * r["excess"] / excess for _, _, excess, r in table]
    targets.at_most("cab-fp's excess against the model's, geometric mean",
                    statistics.geometric_mean(percents), 20, "%", any_size=True)
    targets.at_most("its worst row", max(percents), 55, "%", any_size=True)
    targets.at_most("its most expensive segment, for each request",
                    max(r["worst_segment_bytes_per_request"] for *_, r in table), 2.5, "bytes",
                    any_size=True)
    for change in recovery(16000, segments=7):
        targets.at_most(f"excess one segment after a change to {change.to}, over steady",
                        change.after / change.steady, 1.2, "times", any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
