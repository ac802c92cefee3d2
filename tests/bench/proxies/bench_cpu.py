"""The CPU time of a hit and of a sibling's copy: on the bare proxy, the last release and today.

A machine's speed drifts by more than the differences sought, so two contenders alternate every few
milliseconds, on one CPU. All that each spends meanwhile counts, its timers' work too. A process's
memory layout also changes its speed, so they are all started afresh many times. A second bare proxy
shows what noise is left. CABDIGEST_BENCH_PROXY=varnish or nginx runs one alone.
"""
import collections
import itertools
import math
import os
import random
import socket
import statistics
import time

from bench_proxies import OBJECT_BYTES, cpu_ns, process_cpu_ns
from hashing_runs import chosen_proxies
from lab.core import Lab
from lab.leases import wait_for_members
from lab.network import isolate
from lab.nginx.module import ModuleNginx
from lab.recommended import as_set_up
from lab.release import LATEST, TODAY, build_release
from lab.servers import Origin
from lab.squid import start_mesh
from lab.varnish import Varnish
from rig import Targets, scaled

STARTS, HIT_PASSES = max(scaled(20), 2), 24
OBJECTS, CONNECTIONS, HITS_A_TURN, COPIES = 256, 16, 64, 512
SETTLE_S = 0.03  # for what a module has yet to tell peerd of its copies
BARE, AGAIN, RELEASE, NOW = "bare", "bare again", LATEST, "today"

Comparison = collections.namedtuple("Comparison", "us base_us peerd_us per_s", defaults=(0, 0))

MAKERS = {
    "nginx": lambda lab, name, origin, peering: ModuleNginx(lab, name, origin=origin,
                                                            peering=peering),
    "Varnish": lambda lab, name, origin, peering: Varnish(lab, name, origin, peering=peering),
}


class Client:
    """Keeps a request in flight on each of its connections."""

    def __init__(self, lab, node):
        self.links = [lab.enter_context(socket.create_connection((node.host, node.port), 30))
                      for _ in range(CONNECTIONS)]

    def get(self, paths):
        for first in range(0, len(paths), CONNECTIONS):
            for link, path in zip(self.links, paths[first:]):
                link.sendall(f"GET {path} HTTP/1.1\r\nHost: site.test\r\n\r\n".encode())
            for link, _ in zip(self.links, paths[first:]):
                reply = link.recv(1 << 16)
                while len(reply.partition(b"\r\n\r\n")[2]) < OBJECT_BYTES:
                    reply += link.recv(1 << 16) or self.fail(reply)
                if not reply.startswith(b"HTTP/1.1 200"):
                    self.fail(reply)

    def fail(self, reply):
        raise AssertionError(f"a bad response: {reply[:200]}")


class Contender:
    """With a build, it is two nodes with that build's recommended settings, but keep = always."""

    def __init__(self, lab, origin, make, name, build=None):
        self.origin, self.serials, name = origin, itertools.count(), name.replace(" ", "-")
        if build:
            with build.selected():
                self.nodes = [as_set_up(make(lab, name + letter, origin, True), build.settings,
                                        keep="always") for letter in "AB"]
                start_mesh(self.nodes)
            for node in self.nodes:
                wait_for_members(node.peerd, 1)
        else:
            self.nodes = [make(lab, name, origin, False).start()]
        self.clients = [Client(lab, node) for node in self.nodes]
        self.hot = [f"/{name}/hot/{i}" for i in range(OBJECTS)]
        self.clients[0].get(self.hot * 2)

    def spent_ns(self):
        """At the first node: in all, and by its peerd."""
        node = self.nodes[0]
        return cpu_ns(node), process_cpu_ns(node.peerd.process.pid) if node.peerd.process else 0

    def new_paths(self, count):
        """Only the second node has them."""
        paths = [f"/{self.nodes[0].name}/{next(self.serials)}" for _ in range(count)]
        self.clients[1].get(paths)
        return paths


def alternate(pair, passes):
    for _ in range(passes):
        for first in range(0, OBJECTS, HITS_A_TURN):
            for contender in pair:
                contender.clients[0].get(contender.hot[first:first + HITS_A_TURN])


def compare_hits(*pair):
    """Modules report hits late, and more of the first ones, so the load runs before it counts."""
    alternate(pair, HIT_PASSES * 2 // 3)
    fetches, began = pair[0].origin.total(), time.monotonic()
    before = [contender.spent_ns() for contender in pair]
    alternate(pair, HIT_PASSES)
    (us, peerd_us), (base_us, _) = (
        [(now - then) / (1000 * OBJECTS * HIT_PASSES) for now, then in zip(each.spent_ns(), spent)]
        for each, spent in zip(pair, before))
    assert pair[0].origin.total() == fetches, "the origin was asked"
    return Comparison(us, base_us, peerd_us, OBJECTS * HIT_PASSES / (time.monotonic() - began))


def compare_copies(*pair):
    """At both nodes and their peerds."""
    paths = [contender.new_paths(COPIES) for contender in pair]
    time.sleep(SETTLE_S)
    fetches, before = pair[0].origin.total(), [sum(map(cpu_ns, each.nodes)) for each in pair]
    for first in range(0, COPIES, CONNECTIONS):
        for contender, its_paths in zip(pair, paths):
            contender.clients[0].get(its_paths[first:first + CONNECTIONS])
    time.sleep(SETTLE_S)
    after = [sum(map(cpu_ns, each.nodes)) for each in pair]
    assert pair[0].origin.total() - fetches <= COPIES // 50, "the origin was asked"
    return Comparison(*((now - then) / (1000 * COPIES) for now, then in zip(after, before)))


def one_start(make, builds):
    with Lab() as lab:
        origin = Origin(lab, OBJECT_BYTES)
        names = random.sample([BARE, AGAIN, RELEASE, NOW], 4)
        made = {name: Contender(lab, origin, make, name, builds.get(name)) for name in names}
        return (compare_hits(made[AGAIN], made[BARE]), compare_hits(made[NOW], made[BARE]),
                compare_hits(made[NOW], made[RELEASE]), compare_copies(made[NOW], made[RELEASE]))


def excess(title, starts):
    """A title with the standard error, the mean excess over the base, and that error, in %."""
    percents = [100 * (start.us / start.base_us - 1) for start in starts]
    error = statistics.stdev(percents) / math.sqrt(len(percents))
    return f"{title}, +-{error:.1f}", statistics.mean(percents), error


def report(targets, proxy, noise, over_bare, over_release, copies):
    typical, copy = (Comparison(*map(statistics.median, zip(*starts)))
                     for starts in (over_bare, copies))
    targets.note(f"{proxy}: hits a second, at each", typical.per_s)
    targets.note(f"{proxy}: CPU time of a bare hit", typical.base_us, "us")
    targets.note(f"{proxy}: peerd's share of a hit", 100 * typical.peerd_us / typical.us, "%")
    targets.note(f"{proxy}: CPU time of a sibling's copy, at both nodes", copy.us, "us")
    targets.note(*excess(f"{proxy}: the noise: a bare hit over a bare hit", noise)[:2], "%")
    targets.at_most(*excess(f"{proxy}: a hit over bare", over_bare)[:2], 3, "%")
    title, percent, error = excess(f"{proxy}: a hit over {RELEASE}'s", over_release)
    targets.at_most(title, percent, 2 * error, "%")  # no more, as far as this can tell
    targets.at_most(*excess(f"{proxy}: a copy over {RELEASE}'s", copies)[:2], 10, "%")


def main():
    builds = {RELEASE: build_release(RELEASE, optimized=True), NOW: TODAY}
    isolate()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # waking another CPU costs unevenly
    targets = Targets()
    for proxy in chosen_proxies(MAKERS):
        report(targets, proxy, *zip(*(one_start(MAKERS[proxy], builds) for _ in range(STARTS))))
    targets.exit()


if __name__ == "__main__":
    main()
