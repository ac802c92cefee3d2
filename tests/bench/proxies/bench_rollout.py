"""Four nodes are replaced in turn by empty ones, under traffic, with and without a drain.

doc/measuring/hashing.md has the method. CABDIGEST_BENCH_PROXY=varnish or nginx runs one alone.
"""
import contextlib
import itertools
import random

import hashing_traffic as traffic
from hashing_fleets import ALONE, FLEETS, HASHING, OURS
from hashing_runs import (check_responses, chosen_proxies, megabytes, print_table,
                          run_side_by_side, total)
from lab.core import program
from lab.traces import zipf
from rig import Targets, scaled

OBJECTS = scaled(600)  # more than one cache holds, and half of what three do
NODES = range(traffic.NODES)
DRAIN_S = 60
STAYING, DRAINED = f"{OURS}, no rollout", f"{OURS} with `drain`"


def make_phases():
    """A node gets no requests while it is `out`. The sweep finds which objects are still held."""
    rng, numbers = random.Random(traffic.SEED), iter(zipf(10_000, OBJECTS, traffic.SEED))
    catalogue = [f"/catalogue/{number}" for number in range(OBJECTS)]

    def ordinary(name, nodes, count):
        return traffic.phase_of(name, nodes, [catalogue[number % OBJECTS] for number
                                              in itertools.islice(numbers, scaled(count))], rng)
    phases = [traffic.phase_of("fill", NODES, catalogue, rng), ordinary("steady", NODES, 500)]
    for node in NODES:
        phases += [ordinary(f"out {node}", [other for other in NODES if other != node], 250),
                   ordinary(f"back {node}", NODES, 250)]
    return [*phases, traffic.phase_of("sweep", NODES, catalogue, rng)]


PHASES = make_phases()
NAMES = [phase.name for phase in PHASES]
ROLLOUT = NAMES[2:-1]


def node_that_is_out(fleet, phase):
    return next((fleet.caches[node] for node in NODES if node not in phase.nodes), None)


@contextlib.contextmanager
def staying(fleet, phase):
    fleet.set_members(NODES)
    yield


@contextlib.contextmanager
def replacing(fleet, phase):
    with staying(fleet, phase):
        yield
    if cache := node_that_is_out(fleet, phase):
        fleet.replace(cache)


@contextlib.contextmanager
def draining(fleet, phase):
    with replacing(fleet, phase):
        if cache := node_that_is_out(fleet, phase):
            drain = fleet.lab.spawn([program("digestctl"), "-s", cache.peerd.socket, "drain",
                                     "--timeout", DRAIN_S], cache.dir / "drain.log")
        yield
        if cache and drain.child.wait(2 * DRAIN_S) != 0:
            print(f"{cache.name} did not drain whole:\n{drain.output()[-500:]}")


def kept_percent(run):
    return 100 * (1 - run.phases["sweep"].fetches / OBJECTS)


def main():
    results = {}
    for proxy in chosen_proxies(["nginx", "Varnish"]):
        fleets = FLEETS[proxy]
        results[proxy] = run_side_by_side({
            DRAINED: (fleets[OURS], draining), OURS: (fleets[OURS], replacing),
            HASHING: (fleets[HASHING], replacing), ALONE: (fleets[ALONE], replacing),
            STAYING: (fleets[OURS], staying)}, PHASES)
    print_table(["Proxy", "Peering", "Objects kept", "Origin fetches in the rollout", "In all",
                 "MB between nodes"],
                ((proxy, name, f"{kept_percent(run):.0f}%", f"{total(run, 'fetches', ROLLOUT):,}",
                  f"{total(run, 'fetches', NAMES):,}", megabytes(total(run, "bytes", ROLLOUT)))
                 for proxy, runs in results.items() for name, run in runs.items()))
    print()
    targets = Targets()
    for proxy, runs in results.items():
        check_responses(targets, proxy, runs, NAMES)
        targets.at_least(f"{proxy}: objects kept with a drain", kept_percent(runs[DRAINED]), 95,
                         "%")
        targets.at_most(f"{proxy}: origin fetches with a drain, over those with no rollout", total(
            runs[DRAINED], "fetches", NAMES) / total(runs[STAYING], "fetches", NAMES), 1.05)
    targets.exit()


if __name__ == "__main__":
    main()
