"""purge-siblings on 8 nodes, beside a loop that sends each PURGE to 8 unpeered proxies itself."""
import concurrent.futures
import itertools
import json
import pathlib
import re
import socket
import statistics
import threading
import time

from lab.core import Lab, wait_until
from lab.servers import Origin
from lab.squid import Squid
from lab.varnish import Varnish
from rig import Targets, scaled

NODES = max(scaled(8), 3)
URLS = 5000      # purged in turn, and not cached. peerd holds each, so its memory has a limit
PIPELINE = 50    # requests in one write, so that the proxies set the pace and not this script
WINDOW = 2000    # purges that may be sent and not yet applied
SECONDS = 4
SAMPLES = max(scaled(300), 20)
FLAGS = "--purge-siblings", "--purge-log", "1M", "--keep", "always"
ONLY_IF_CACHED = "Cache-Control: only-if-cached\r\n"
TAGGED = 20
VCL = r"""
import xkey;
sub vcl_recv { if (req.method == "XKEY") { return (synth(200, xkey.purge(req.http.xkey))); } }
sub vcl_miss { if (req.http.Cache-Control == "only-if-cached") { return (synth(504)); } }
sub vcl_backend_response {
    set beresp.http.xkey = regsub(bereq.url, "^/tagged/(\d+)/.*", "tag-\1");
}
"""


class Client:
    def __init__(self, lab, node, origin):
        self.link = lab.enter_context(
            socket.create_connection((node.host, node.port), 30, ("127.0.0.1", 0)))
        self.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.prefix = origin.url if isinstance(node, Squid) else ""
        self.host, self.unread = f"{origin.host}:{origin.port}", b""

    def send(self, method, paths, headers=""):
        self.link.sendall("".join(
            f"{method} {self.prefix}{path} HTTP/1.1\r\nHost: {self.host}\r\n{headers}\r\n"
            for path in paths).encode())

    def statuses(self, count):
        """Reads up to the next `count` status lines. No body has such a line."""
        found = []
        while len(found) < count:
            data = self.link.recv(1 << 18)
            assert data, "the proxy closed the connection"
            lines, _, self.unread = (self.unread + data).rpartition(b"\r\n")
            found += re.findall(rb"HTTP/1\.1 (\d\d\d) ", lines)
        return [int(status) for status in found]

    def ask(self, method, path, headers=""):
        self.send(method, [path], headers)
        return self.statuses(1)[0]


class Purger:
    """Sends each PURGE to all of `targets`. `receivers` get it from peerd."""

    def __init__(self, lab, origin, targets, receivers=()):
        self.clients = [Client(lab, node, origin) for node in targets]
        self.receivers, self.sent = receivers, 0
        self.paths = itertools.cycle(f"/products/{i}/image.jpg" for i in range(URLS))

    def send(self, count):
        paths = list(itertools.islice(self.paths, count))
        for client in self.clients:
            client.send("PURGE", paths)
        for client in self.clients:
            assert set(client.statuses(count)) <= {200, 404}
        self.sent += count

    def wait_for_receivers(self, behind):
        for node in self.receivers:
            wait_until(lambda: status(node)["purges_applied"] >= self.sent - behind,
                       f"{node.name} to apply the purges")

    def rate(self, seconds):
        """Purges a second, until the last node has applied the last one."""
        began, before = time.monotonic(), self.sent
        while time.monotonic() < began + seconds:
            self.send(PIPELINE)
            if self.sent % (WINDOW // 2) == 0:
                self.wait_for_receivers(WINDOW // 2)
        self.wait_for_receivers(0)
        return (self.sent - before) / (time.monotonic() - began)

    def send_steadily(self, rate, done):
        began, before = time.monotonic(), self.sent
        while not done.wait(0.005):
            due = before + int((time.monotonic() - began) * rate) - self.sent
            self.send(min(due, 10 * PIPELINE))
        return (self.sent - before) / (time.monotonic() - began)


def status(node):
    return json.loads(node.peerd.http("/v1/status").body)


def memory(nodes):
    texts = (pathlib.Path(f"/proc/{node.peerd.process.pid}/status").read_text() for node in nodes)
    return [int(re.search(r"VmRSS:\s*(\d+)", text)[1]) for text in texts]


def drop_times_ms(clients, paths):
    """From sending a PURGE to one node until no node has the object. Asking them is included."""
    times = []
    for path in paths:
        began = time.monotonic()
        clients[0].ask("PURGE", path)
        for client in clients:
            while client.ask("HEAD", path, ONLY_IF_CACHED) == 200:
                assert time.monotonic() < began + 30, f"{path} was never dropped"
                time.sleep(0.001)
        times.append(1000 * (time.monotonic() - began))
    return times


def start(lab, pool, make, origin, peering):
    nodes = [make(lab, f"n{i}", origin, peering) for i in range(NODES)]
    for node, other in itertools.permutations(nodes, 2):
        node.follow(other)
    for node in nodes if peering else []:
        node.peerd.flags += ["--state-dir", lab.new_dir(f"{node.name}-state")]
        node.peerd.start()
    list(pool.map(lambda node: node.start(), nodes))
    for node in nodes if peering else []:
        wait_until(lambda: status(node)["lease_members"] == NODES - 1, "the channels")
    return nodes


def measure(targets, pool, make):
    with Lab() as lab:
        origin = Origin(lab)
        loop = Purger(lab, origin, start(lab, pool, make, origin, peering=False))
        loop.rate(1)
        loop_rate = loop.rate(SECONDS)
    with Lab() as lab:
        origin = Origin(lab)
        nodes = start(lab, pool, make, origin, peering=True)
        purger = Purger(lab, origin, nodes[:1], nodes[1:])
        while purger.sent < scaled(2 * URLS):  # which fills the log and the holds
            purger.rate(1)
        before_kb = memory(nodes)
        rate = purger.rate(SECONDS)
        growth = max(after / before for after, before in zip(memory(nodes), before_kb))
        targets.note("  the loop", loop_rate, "purges a second")
        targets.note("  purge-siblings", rate, "purges a second")
        targets.at_least("  purge-siblings, divided by the loop", rate / loop_rate, 0.5)
        targets.at_most("  memory of the peerd that grew most, divided by that before", growth, 1.1)

        clients = [Client(lab, node, origin) for node in nodes]
        paths = [f"/cached/{i}" for i in range(SAMPLES)]
        for client, path in itertools.product(clients, paths):
            assert client.ask("GET", path) == client.ask("HEAD", path, ONLY_IF_CACHED) == 200
        done = threading.Event()
        load = pool.submit(purger.send_steadily, rate / 2, done)
        try:
            times = drop_times_ms(clients, paths)
        finally:
            done.set()
        print(f"  at {load.result():,.0f} purges a second, until the last node has dropped one:")
        targets.note("    median", statistics.median(times), "ms")
        targets.at_most("    99th percentile", sorted(times)[len(times) * 99 // 100], 150, "ms")


def time_tag_purges(clients, purge):
    """The median time of `purge(tag)`, each time with the tag's objects at every node."""
    times = []
    for number in range(SAMPLES // 3):
        paths = [f"/tagged/{number}/{i}" for i in range(TAGGED)]
        for client in clients:
            client.send("GET", paths)
            assert set(client.statuses(TAGGED)) == {200}
        time.sleep(0.05)  # for the feeds to fall idle
        began = time.monotonic()
        purge(f"tag-{number}")
        times.append(1000 * (time.monotonic() - began))
        assert all(client.ask("HEAD", paths[-1], ONLY_IF_CACHED) == 504 for client in clients)
    return statistics.median(times)


def measure_tags(targets, pool):
    """Both keep their connections, and wait for each answer."""
    with Lab() as lab:
        origin = Origin(lab)
        clients = [Client(lab, node, origin)
                   for node in start(lab, pool, make_varnish, origin, peering=False)]

        def loop(tag):
            for client in clients:
                assert client.ask("XKEY", "/", f"xkey: {tag}\r\n") == 200
        loop_ms = time_tag_purges(clients, loop)
    with Lab() as lab:
        origin = Origin(lab)
        nodes = start(lab, pool, make_varnish, origin, peering=True)
        link = lab.enter_context(nodes[0].peerd.connect())
        replies = lab.enter_context(link.makefile())

        def order(tag):
            link.sendall(f"order 1 10000 tag hard 0 0 {tag}\n".encode())
            reply = replies.readline()
            assert reply.startswith("@1 purged confirmed "), reply
        mesh_ms = time_tag_purges([Client(lab, node, origin) for node in nodes], order)
    print(f"  a tag of {TAGGED} objects, until the last node has confirmed:")
    targets.note("    a loop that sends xkey's purge to each", loop_ms, "ms")
    targets.note("    purge-siblings", mesh_ms, "ms")
    targets.at_most("    purge-siblings, divided by the loop", mesh_ms / loop_ms, 1)


def make_varnish(lab, name, origin, peering):
    return Varnish(lab, name, origin, *FLAGS, vcl=VCL, peering=peering)


def make_squid(lab, name, origin, peering):
    return Squid(lab, name, *FLAGS, store="memory")


def main():
    targets = Targets()
    # A child ends with the thread that started it, so one pool lasts for the whole run.
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for title, make in ("Varnish", make_varnish), ("Squid", make_squid):
            print(f"{title}, {NODES} nodes")
            measure(targets, pool, make)
            if make is make_varnish:
                measure_tags(targets, pool)
    targets.exit()


if __name__ == "__main__":
    main()
