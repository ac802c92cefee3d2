"""One traffic through real proxies: alone, with ICP, with consistent hashing, and with peerd.

doc/measuring/hashing.md has the method. CABDIGEST_BENCH_PROXY=squid, varnish or nginx runs one
proxy alone.
"""
import contextlib
import statistics
import time

import hashing_traffic as traffic
from hashing_fleets import ALONE, FLEETS, FRONT, HASHING, HOT, ICP, OURS
from hashing_runs import (check_responses, chosen_proxies, megabytes, print_table,
                          run_side_by_side, total)
from lab.core import Lab
from lab.recommended import SETTINGS
from lab.traces import replay
from rig import Targets

PHASES = traffic.phases()
MEASURED = ["steady", "burst", "join", "death"]
REPLAYED = ["steady", "burst"]  # replay has no joins or deaths
MESH_FLAGS = [SETTINGS["strategy"], "--collapse", SETTINGS["collapse"], "--idle-rate", 64,
              "--packet-overhead", SETTINGS["packet-overhead"]]
REPLAY_FLAGS = {
    OURS: [*MESH_FLAGS, "--keep", SETTINGS["keep"]],
    HOT: [*MESH_FLAGS, "--keep", "hot"],
    HASHING: ["consistent-hash"],
    ICP: ["icp", "--keep", "never"],
    ALONE: ["none"],
}
MOST_OVER_HASHING = {OURS: {"fetches": 1.10, "bytes": 0.33}, HOT: {"fetches": 1.03, "bytes": 0.45}}
AT_ONCE = {"Squid": 3}  # with more, two CPUs would make ICP's replies late
COUNTERS = ("lease_fetches_saved", "lease_refuted", "lease_timeouts", "lease_reply_timeouts",
            "leases_unreported", "copies_kept")


@contextlib.contextmanager
def script(fleet, phase):
    fleet.set_members(phase.nodes)
    if phase.name == "outage":
        time.sleep(traffic.NEWS_LIFETIME_S + 2)
        fleet.origin.is_down = True
    yield


def run_proxy(proxy):
    contenders = [(name, (fleet, script)) for name, fleet in FLEETS[proxy].items()]
    runs, count = {}, AT_ONCE.get(proxy, len(contenders))
    for first in range(0, len(contenders), count):
        runs |= run_side_by_side(dict(contenders[first:first + count]), PHASES)
    return runs


def latency_cells(run):
    times = [ms for name in MEASURED for ms in run.phases[name].latencies_ms]
    return f"{statistics.median(times):.1f}", f"{statistics.quantiles(times, n=100)[98]:.0f}"


def served_in_outage(run):
    outage = run.phases["outage"]
    return 100 * (1 - len(outage.wrong) / len(outage.latencies_ms))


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


def print_tables(results, replays):
    def rows(cells, contenders=FLEETS["Squid"]):
        return ((proxy, name, *cells(runs, name, run)) for proxy, runs in results.items()
                for name, run in runs.items() if name in contenders)

    def over_hashing(runs, run, field):
        return f"{total(run, field, MEASURED) / total(runs[HASHING], field, MEASURED):.2f}"

    print("\nFetches and bytes are divided by hashing's")
    print_table(["Proxy", "Peering", "Origin fetches", "Bytes between nodes", "Served in an outage",
                 "Median, ms", "99th percentile, ms"],
                rows(lambda runs, _, run: (over_hashing(runs, run, "fetches"),
                                           over_hashing(runs, run, "bytes"),
                                           f"{served_in_outage(run):.0f}%", *latency_cells(run))))
    print("\nOrigin fetches/MB between nodes, by phase")
    print_table(["Proxy", "Peering", *map(str.capitalize, MEASURED), "Not HTTP, MB"],
                rows(lambda _, __, run: (
                    *(f"{run.phases[name].fetches:,}/{megabytes(run.phases[name].bytes)}"
                      for name in MEASURED), f"{total(run, 'control_bytes', MEASURED) / 1e6:.2f}")))
    print(f"\nReplay's figure, divided by the live one, in the phases {' and '.join(REPLAYED)}")
    print_table(["Proxy", "Peering", "Origin fetches", "Bytes between nodes"],
                rows(lambda _, name, run: (
                    f"{figure / total(run, field, REPLAYED):.2f}" if figure else ""
                    for field, figure in zip(("fetches", "bytes"), replays[name])), replays))


def check(targets, proxy, runs, replays):
    print()
    check_responses(targets, proxy, runs, ["warm-up", *MEASURED, "news"])
    for contender, limits in MOST_OVER_HASHING.items():
        run = runs[contender]
        for field, most in limits.items():
            targets.at_most(f"{proxy}, {contender}: {field}, over hashing's", total(
                run, field, MEASURED) / total(runs[HASHING], field, MEASURED), most)
        targets.at_least(f"{proxy}, {contender}: served in the outage", served_in_outage(run),
                         served_in_outage(runs[ALONE]) if proxy == "Squid" else 100, "%")
    targets.note(f"{proxy}: fetches, over those of {FRONT}",
                 total(runs[OURS], "fetches", MEASURED) / total(runs[FRONT], "fetches", MEASURED))
    ours, hashing = (total(runs[contender], "fetches", ["join"]) for contender in (HOT, HASHING))
    targets.at_least(f"{proxy}, {HOT}: fetches saved on hashing's, after a join", hashing - ours, 1)
    for contender in filter(runs.__contains__, replays):
        for field, figure in zip(("fetches", "bytes"), replays[contender]):
            if figure:
                error = 100 * abs(figure / total(runs[contender], field, REPLAYED) - 1)
                targets.at_most(f"{proxy}, {contender}: replay's error in {field}", error, 10, "%")
    print("  " + ", ".join(f"{name} {sum(status[name] for status in runs[OURS].statuses):,}"
                           for name in COUNTERS))


def main():
    proxies = chosen_proxies(FLEETS)
    print(f"{sum(len(phase.requests) for phase in PHASES if phase.name in MEASURED):,} requests "
          f"after the warm-up, to {traffic.NODES} nodes of {traffic.CACHE_MB} MiB", flush=True)
    replays = {contender: replayed(contender) for contender in REPLAY_FLAGS}
    results = {proxy: run_proxy(proxy) for proxy in proxies}
    print_tables(results, replays)
    targets = Targets()
    for proxy, runs in results.items():
        check(targets, proxy, runs, replays)
    targets.exit()


if __name__ == "__main__":
    main()
