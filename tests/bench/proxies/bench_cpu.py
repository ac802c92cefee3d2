"""The CPU time of a hit and of a sibling's copy: on the bare proxy, the last release and today.

A machine's speed drifts by more than the differences sought, so the contenders take many short
turns in a random order, on one CPU, and each is compared with the others in the same round. A
process's memory layout also changes its speed, so they are all started afresh a few times. A
second bare proxy shows what noise is left. CABDIGEST_BENCH_PROXY=varnish or nginx runs one alone.
"""
import collections
import itertools
import math
import os
import pathlib
import random
import socket
import statistics
import time

from bench_proxies import OBJECT_BYTES, cpu_ns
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

STARTS, HIT_ROUNDS, COPY_ROUNDS = max(scaled(6), 2), scaled(14), scaled(6)
OBJECTS, CONNECTIONS, HITS_A_TURN, COPIES_A_TURN = 256, 16, 2560, 128
# What a module has yet to tell peerd is charged to this turn. It holds counts of hits for 200 ms.
SETTLE_S, HITS_SETTLE_S = 0.03, 0.22
BARE, AGAIN, RELEASE, NOW = "bare", "bare again", LATEST, "today"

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

    def cpu_us_each(self, nodes, paths, settle_s=SETTLE_S):
        """Of these nodes and their peerds, for requests at the first that cost no origin fetch."""
        fetches, before = self.origin.total(), sum(map(cpu_ns, nodes))
        self.clients[0].get(paths)
        time.sleep(settle_s)
        spent = sum(map(cpu_ns, nodes)) - before
        assert self.origin.total() - fetches <= len(paths) // 50, "the origin was asked"
        return spent / len(paths) / 1000

    def hit(self):
        return self.cpu_us_each(self.nodes[:1], self.hot * (HITS_A_TURN // OBJECTS),
                                HITS_SETTLE_S)

    def peerd_percent(self):
        """Its share of the CPU time of hits."""
        def spent():
            node = self.nodes[0]
            tasks = pathlib.Path(f"/proc/{node.peerd.process.pid}/task").glob("*/schedstat")
            return sum(int(task.read_text().split()[0]) for task in tasks), cpu_ns(node)
        before = spent()
        for _ in range(3):
            self.hit()
        peerd, total = (now - then for now, then in zip(spent(), before))
        return 100 * peerd / total

    def copy(self):
        paths = [f"/{self.nodes[0].name}/{next(self.serials)}" for _ in range(COPIES_A_TURN)]
        self.clients[1].get(paths)
        time.sleep(SETTLE_S)
        return self.cpu_us_each(self.nodes, paths)


def take_turns(contenders, measure, rounds):
    times = collections.defaultdict(list)
    for _ in range(rounds):
        for name in random.sample(list(contenders), len(contenders)):
            times[name].append(measure(contenders[name]))
    return times


def one_start(make, builds):
    """Each contender's times for hits and for copies, and peerd's share of today's hit."""
    with Lab() as lab:
        origin = Origin(lab, OBJECT_BYTES)
        contenders = {name: Contender(lab, origin, make, name, builds.get(name))
                      for name in (BARE, AGAIN, RELEASE, NOW)}
        return (take_turns(contenders, Contender.hit, HIT_ROUNDS),
                take_turns({name: contenders[name] for name in builds}, Contender.copy,
                           COPY_ROUNDS), contenders[NOW].peerd_percent())


def ratio(title, starts, name, bases):
    """A title, the mean excess of the starts' median ratios, and its standard error, in %."""
    medians = [statistics.median(times[name][i] / statistics.mean(times[base][i] for base in bases)
                                 for i in range(len(times[name]))) for times in starts]
    error = 100 * statistics.stdev(medians) / math.sqrt(len(medians))
    return f"{title}, +-{error:.1f}", 100 * (statistics.mean(medians) - 1), error


def report(targets, proxy, hits, copies, peerd_percents):
    for what, starts in ("a hit", hits), ("a sibling's copy, at both nodes", copies):
        for name in sorted(starts[0]):
            targets.note(f"{proxy}: CPU time of {what}, {name}",
                         statistics.median(us for times in starts for us in times[name]), "us")
    for what, name, bases in (("the noise: a bare hit over a bare hit", AGAIN, [BARE]),
                              (f"a hit of {RELEASE} over bare", RELEASE, [BARE, AGAIN])):
        targets.note(*ratio(f"{proxy}: {what}", hits, name, bases)[:2], "%")
    targets.at_most(*ratio(f"{proxy}: a hit over bare", hits, NOW, [BARE, AGAIN])[:2], 3, "%")
    targets.note(f"{proxy}: peerd's share of a hit", statistics.mean(peerd_percents), "%")
    title, excess, error = ratio(f"{proxy}: a hit over {RELEASE}'s", hits, NOW, [RELEASE])
    targets.at_most(title, excess, 2 * error, "%")  # no more, as far as this can tell
    targets.at_most(*ratio(f"{proxy}: a copy over {RELEASE}'s", copies, NOW, [RELEASE])[:2], 10,
                    "%")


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
