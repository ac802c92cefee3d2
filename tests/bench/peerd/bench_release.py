"""Lookup, intake and replay: today's time divided by the latest release's, measured in turns.

The release runs twice, and the ratio between those two runs shows the machine's noise.
"""
import os
import statistics

import bench_intake
import bench_lookup
import bench_replay
from lab.core import Lab
from lab.release import LATEST, TODAY, build_release
from rig import Targets, scaled, strategies

ROUNDS = max(scaled(15), 3)
LIMIT = 1.1


def compare(targets, what, unit, builds, prepare):
    """`prepare` takes a name, and returns a function that measures once."""
    measures = {}
    for name, build in builds.items():
        with build.selected():
            measures[name] = prepare(name)
    times, order = {name: [] for name in builds}, list(builds)
    for _ in range(ROUNDS):
        for name in order:
            with builds[name].selected():
                times[name].append(measures[name]())
        order.append(order.pop(0))  # so that none is always first

    def ratio(name):
        return statistics.median(a / b for a, b in zip(times[name], times["release"]))
    targets.at_most(f"{what}: release {statistics.median(times['release']):,.0f} {unit}, "
                    f"again {ratio('again'):.2f}, today", ratio("today"), LIMIT, "times")


def lookup(lab, strategy):
    """All on one core, where peerd's own share of the round trip is largest."""
    siblings = bench_lookup.start_siblings(lab, strategy)
    cpu = min(os.sched_getaffinity(0))

    def prepare(name):
        node = bench_lookup.start_asker(lab, name, siblings)
        return lambda: bench_lookup.ping(node, cpu, cpu)[0]
    return prepare


def intake(lab, strategy):
    def prepare(name):
        node = bench_intake.start_node(lab, name, strategy)
        return lambda: bench_intake.event_ns(node)
    return prepare


def replay(lab, strategy):
    trace = lab.dir / "trace.txt"
    bench_replay.write_trace(trace)

    def measure():
        return 1000 * bench_replay.replay(lab, trace, "--capacity", bench_replay.CAPACITY,
                                          "--strategy", strategy, runs=1).cpu_seconds
    return lambda name: measure


def main():
    release = build_release(LATEST, optimized=True)
    builds = {"release": release, "again": release, "today": TODAY}
    with release.selected():
        released_strategies = strategies()
    targets = Targets()
    print(f"Time divided by that of {LATEST}, the median of {ROUNDS} rounds")
    for benchmark, unit in (lookup, "ns"), (intake, "ns"), (replay, "ms"):
        for strategy in released_strategies:
            with Lab() as lab:
                compare(targets, f"{benchmark.__name__}, {strategy}", unit, builds,
                        benchmark(lab, strategy))
    targets.exit()


if __name__ == "__main__":
    main()
