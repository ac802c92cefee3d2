"""Plays phases on contenders side by side, each in a process and a network of its own."""
import asyncio
import collections
import concurrent.futures
import multiprocessing
import os
import sys
import threading
import time

import hashing_traffic as traffic
from hashing_network import Meter
from lab.core import Lab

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


def play_phases(lab, make_fleet, script, phases, turn):
    meter = Meter(lab)
    runner = lab.enter_context(asyncio.Runner())
    origin = traffic.SlowOrigin(lab, runner.get_loop())
    fleet = make_fleet(lab, origin, 1 + max(max(phase.nodes) for phase in phases))
    addresses = [(front.host, front.port) for front in fleet.fronts]
    figures = {}
    for phase in phases:
        clients, before = traffic.Clients(origin, addresses, fleet.is_forward), origin.fetches
        with script(fleet, phase):
            barrier.wait()
            time.sleep(0.1 * turn)  # or every request would meet its twins on the CPU
            runner.run(clients.play(phase.requests))
        barrier.wait()
        figures[phase.name] = Figures(origin.fetches - before,
                                      *bytes_between_nodes(fleet, meter.take()),
                                      clients.latencies_ms, clients.wrong)
    return Run(figures, fleet.statuses())


def run_contender(*arguments):
    """Returns None if another contender failed."""
    with Lab() as lab:
        try:
            return play_phases(lab, *arguments)
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise


def run_side_by_side(contenders, phases):
    """Each contender is what makes its fleet, and a context manager to play each phase in."""
    global barrier
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(contenders))
    with concurrent.futures.ProcessPoolExecutor(len(contenders), context) as pool:
        runs = [pool.submit(run_contender, *contender, phases, turn)
                for turn, contender in enumerate(contenders.values())]
        return {name: run.result() for name, run in zip(contenders, runs)}


def chosen_proxies(proxies):
    chosen = os.environ.get("CABDIGEST_BENCH_PROXY", "").lower()
    return [proxy for proxy in proxies if chosen in ("", proxy.lower())] \
        or sys.exit(f"CABDIGEST_BENCH_PROXY: choose from {', '.join(proxies)}")


def total(run, field, names):
    return sum(getattr(run.phases[name], field) for name in names)


def check_responses(targets, proxy, runs, names):
    wrong = [f"{contender}, {name}, {line}" for contender, run in runs.items()
             for name in names for line in run.phases[name].wrong]
    targets.at_most(f"{proxy}: wrong responses", len(wrong), 0, any_size=True)
    for line in wrong[:10]:
        print(f"  {line}")


def print_table(titles, rows):
    """As Markdown. The first two columns are text."""
    print(f"\n| {' | '.join(titles)} |\n|---|---|{'--:|' * (len(titles) - 2)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def megabytes(count):
    return f"{count / 1e6:.1f}"
