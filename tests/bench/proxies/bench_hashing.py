"""One traffic through real proxies: alone, with ICP, with consistent hashing, and with peerd.

doc/measuring/hashing.md has the method.
CABDIGEST_BENCH_PROXY=squid, varnish or nginx runs one proxy alone.
A proxy's contenders run side by side, each in a process and a network namespace of its own.
"""
import asyncio
import collections
import concurrent.futures
import multiprocessing
import os
import statistics
import sys
import threading
import time

import hashing_traffic as traffic
from hashing_fleets import ALONE, COLLAPSE_S, FLEETS, HASHING, ICP, KEEP, OURS, STRATEGY
from hashing_network import Meter
from lab.core import Lab
from lab.traces import replay
from rig import Targets

PHASES = traffic.phases()
MEASURED = [phase.name for phase in PHASES[1:]]
REPLAYED = ["steady", "burst"]  # replay has no joins or deaths
HASHING_NAMES = {"Squid": "CARP", "Varnish": "shard director", "nginx": "two tiers"}
REPLAY_FLAGS = {
    ALONE: ["none"],
    ICP: ["icp", "--keep", "never"],
    HASHING: ["consistent-hash"],
    OURS: [STRATEGY, "--collapse", COLLAPSE_S, "--keep", KEEP, "--idle-rate", 64],
}
COUNTERS = ("lease_fetches_saved", "lease_refuted", "lease_timeouts", "lease_reply_timeouts",
            "leases_unreported", "copies_kept")

Figures = collections.namedtuple("Figures", "fetches bytes control_bytes latencies_ms wrong")
Run = collections.namedtuple("Run", "phases statuses")

barrier = None  # keeps one contender's starts and reloads out of the others' latencies


def bytes_between_nodes(fleet, flows):
    """All but clients', the origin's and a node's with itself; and the part that is not HTTP."""
    outside = {(front.host, front.port) for front in fleet.fronts}
    outside.add((fleet.origin.host, fleet.origin.port))
    http = {(cache.host, cache.sibling_port) for cache in fleet.caches}
    node_at = {proxy.host: number for proxies in (fleet.caches, fleet.fronts)
               for number, proxy in enumerate(proxies)}
    total = control = 0
    for ends, count in flows.items():
        nodes = {node_at.get(host, host) for host, _ in ends}
        if len(nodes) == 2 and outside.isdisjoint(ends):
            total += count
            control += count if http.isdisjoint(ends) else 0
    return total, control


def play_phases(lab, make_fleet, turn):
    meter = Meter(lab)
    runner = lab.enter_context(asyncio.Runner())
    origin = traffic.SlowOrigin(lab, runner.get_loop())
    fleet = make_fleet(lab, origin, traffic.NODES + 1)
    addresses = [(front.host, front.port) for front in fleet.fronts]
    figures = {}
    for phase in PHASES:
        barrier.wait()
        fleet.set_members(phase.nodes)
        barrier.wait()
        time.sleep(0.1 * turn)  # or every request would meet its twins on the CPU
        clients, before = traffic.Clients(origin, addresses, fleet.is_forward), origin.fetches
        runner.run(clients.play(phase.requests))
        barrier.wait()
        figures[phase.name] = Figures(origin.fetches - before,
                                      *bytes_between_nodes(fleet, meter.take()),
                                      clients.latencies_ms, clients.wrong)
    return Run(figures, fleet.statuses())


def run_contender(make_fleet, turn):
    """Returns None if another contender failed."""
    with Lab() as lab:
        try:
            return play_phases(lab, make_fleet, turn)
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise


def run_side_by_side(fleets):
    global barrier
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(fleets))
    with concurrent.futures.ProcessPoolExecutor(len(fleets), context) as pool:
        return dict(zip(fleets, pool.map(run_contender, fleets.values(), range(len(fleets)))))


def total(run, field, names=MEASURED):
    return sum(getattr(run.phases[name], field) for name in names)


def latency_cells(run, names=MEASURED):
    times = [ms for name in names for ms in run.phases[name].latencies_ms]
    return f"{statistics.median(times):.1f}", f"{statistics.quantiles(times, n=100)[98]:.0f}"


def replayed(contender):
    """Origin fetches and bytes between nodes in the REPLAYED phases, after the same warm-up."""
    def up_to(count):
        with Lab() as lab:
            report = replay(*traffic.write_logs(lab.dir, PHASES[:count]), "--spread", "file",
                            "--nodes", traffic.NODES, "--capacity", f"{traffic.CACHE_MB}MiB",
                            "--origin-time", traffic.ORIGIN_TIME_S,
                            "--strategy", *REPLAY_FLAGS[contender])
        (row,) = (r for r in report["results"] if r["strategy"] == REPLAY_FLAGS[contender][0])
        return row["origin_fetches"], row["bytes_between_nodes"]
    return [after - before for after, before in zip(up_to(1 + len(REPLAYED)), up_to(1))]


def print_table(titles, rows):
    """As Markdown. The first two columns are text."""
    print(f"\n| {' | '.join(titles)} |\n|---|---|{'--:|' * (len(titles) - 2)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def megabytes(count):
    return f"{count / 1e6:.1f}"


def print_tables(results, replays):
    def rows(cells):
        for proxy, runs in results.items():
            for contender, run in runs.items():
                name = f"hashing ({HASHING_NAMES[proxy]})" if contender == HASHING else contender
                yield proxy, name, *cells(contender, run)

    print_table(["Proxy", "Peering", "Origin fetches", "MB between nodes", "Median, ms",
                 "99th percentile, ms"],
                rows(lambda _, run: (f"{total(run, 'fetches'):,}", megabytes(total(run, "bytes")),
                                     *latency_cells(run))))
    print("\nOrigin fetches / MB between nodes, by phase")
    print_table(["Proxy", "Peering", *map(str.capitalize, MEASURED), "Not HTTP, MB"],
                rows(lambda _, run: (*(f"{run.phases[name].fetches:,} / "
                                       f"{megabytes(run.phases[name].bytes)}" for name in MEASURED),
                                     f"{total(run, 'control_bytes') / 1e6:.2f}")))
    print("\nMedian / 99th percentile in ms, by phase")
    print_table(["Proxy", "Peering", *map(str.capitalize, MEASURED)],
                rows(lambda _, run: (" / ".join(latency_cells(run, [name])) for name in MEASURED)))
    print(f"\nLive / replayed, in the phases {' and '.join(REPLAYED)}")
    print_table(["Proxy", "Peering", "Origin fetches", "MB between nodes"],
                rows(lambda contender, run: (
                    f"{total(run, 'fetches', REPLAYED):,} / {replays[contender][0]:,}",
                    f"{megabytes(total(run, 'bytes', REPLAYED))} / "
                    f"{megabytes(replays[contender][1])}")))


def check(targets, proxy, runs, replays):
    def over_hashing(field, names=MEASURED):
        return total(runs[OURS], field, names) / total(runs[HASHING], field, names)

    print()
    wrong = [f"{contender}, {name}, {line}" for contender, run in runs.items()
             for name, figures in run.phases.items() for line in figures.wrong]
    targets.at_most(f"{proxy}: wrong responses", len(wrong), 0, any_size=True)
    for line in wrong[:10]:
        print(f"  {line}")
    targets.at_most(f"{proxy}: origin fetches, divided by hashing's", over_hashing("fetches"), 1.10)
    targets.at_most(f"{proxy}: bytes between nodes, divided by hashing's", over_hashing("bytes"),
                    0.5)
    ours, hashing = (total(runs[contender], "fetches", ["join"]) for contender in (OURS, HASHING))
    targets.at_least(f"{proxy}: after a join, fewer origin fetches than hashing by", hashing - ours,
                     1)
    for contender, run in runs.items():
        for field, figure in zip(("fetches", "bytes"), replays[contender]):
            if figure:
                error = 100 * abs(figure / total(run, field, REPLAYED) - 1)
                targets.at_most(f"{proxy}, {contender}: replay's error in {field}", error, 10, "%")
    print("  " + ", ".join(f"{name} {sum(status[name] for status in runs[OURS].statuses):,}"
                           for name in COUNTERS))


def main():
    chosen = os.environ.get("CABDIGEST_BENCH_PROXY", "").lower()
    proxies = [proxy for proxy in FLEETS if chosen in ("", proxy.lower())]
    if not proxies:
        sys.exit(f"CABDIGEST_BENCH_PROXY: choose from {', '.join(FLEETS)}")
    print(f"{sum(len(phase.requests) for phase in PHASES[1:]):,} requests after the warm-up, to "
          f"{traffic.NODES} nodes of {traffic.CACHE_MB} MiB", flush=True)
    replays = {contender: replayed(contender) for contender in REPLAY_FLAGS}
    results = {proxy: run_side_by_side(FLEETS[proxy]) for proxy in proxies}
    print_tables(results, replays)
    targets = Targets()
    for proxy, runs in results.items():
        check(targets, proxy, runs, replays)
    targets.exit()


if __name__ == "__main__":
    main()
