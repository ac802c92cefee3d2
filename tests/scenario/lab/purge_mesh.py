"""Real proxies of any kinds, in front of an origin whose objects change."""
import collections
import concurrent.futures
import itertools
import threading
import time

from lab.core import wait_until
from lab.differential import send
from lab.servers import Origin
from lab.squid import start_mesh
from lab.varied import GET, Request

PURGE = Request(method="PURGE")
PURGES_PER_S = 100


class ChangingOrigin(Origin):
    def __init__(self, lab):
        self.versions = collections.Counter()
        super().__init__(lab)

    def body(self, path):
        return f"version {self.versions[path]} of {path}".encode()

    def change(self, paths):
        self.versions.update(paths)


class PurgeMesh:
    """`proxies` has a lab.proxies.Proxy for each node."""

    def __init__(self, lab, proxies, default_timeouts=False):
        self.origin, self.proxies, self.marks = ChangingOrigin(lab), {}, itertools.count()
        for name, proxy in zip("ABC", proxies):
            node = proxy.make_purgeable(lab, name, self.origin, default_timeouts)
            if "--purge-siblings" in proxy.peerd_flags:
                node.peerd.flags += ["--state-dir", lab.new_dir(f"{name}-state")]
            self.proxies[node] = proxy
        self.nodes = list(self.proxies)
        self.pool = lab.enter_context(concurrent.futures.ThreadPoolExecutor(4))
        start_mesh(self.nodes)
        self.wait_until_peered()

    def wait_until_peered(self):
        for node, proxy in self.proxies.items():
            proxy.wait_until_peered(node)

    def send(self, node, path, request=GET):
        return send(node, self.origin.url + path, request, self.proxies[node].is_forward)

    def is_current(self, node, path):
        answer = self.send(node, path)
        return (answer.status, answer.body) == (200, self.origin.body(path))

    def check(self, node, paths):
        if old := [path for path in paths if not self.is_current(node, path)]:
            raise AssertionError(f"{node.name} lacks the new copy of {len(old)}, such as {old[0]}")

    def fill(self, paths):
        """Has each node be the first to fetch some, since a Squid keeps no sibling's copy."""
        for i, node in enumerate(self.nodes):
            self.check(node, paths[i::len(self.nodes)])
        for node in self.nodes:
            self.check(node, paths)

    def cost(self, paths, at_once=False):
        """Checks that every node has the new copies, and returns the origin fetches that took."""
        before = sum(self.origin.fetches[path] for path in paths)
        each = self.pool.map if at_once else map
        list(each(lambda node: self.check(node, paths), self.nodes))
        return sum(self.origin.fetches[path] for path in paths) - before

    def purge(self, node, path):
        self.origin.change([path])
        status = self.send(node, path, PURGE).status
        assert status in (200, 404), f"{node.name} gave {status} for a PURGE"

    def deliver_purges(self, sender):
        """Purges travel in order, so this waits until all the earlier ones are applied."""
        sent = sender.peerd.status()["purges_sent"]
        self.purge(sender, f"/mark/{next(self.marks)}")
        wait_until(lambda: sender.peerd.status()["purges_sent"] > sent, "peerd to see a PURGE")
        for node in self.nodes:
            wait_until(lambda: node.peerd.status()["lease_members"] == len(self.nodes) - 1,
                       f"the channels of {node.name}")
        sender.peerd.ctl("purge", "--all", "--timeout", 30, self.origin.url + "/mark")

    def purge_steadily(self, sender, paths, busy_paths, fail, recover):
        """Calls `fail` after a fifth of the purges, and `recover` after three fifths."""
        done = threading.Event()

        def browse():
            for path, node in itertools.cycle(itertools.product(busy_paths, self.nodes)):
                self.send(node, path)
                if done.wait(0.01):
                    return
        tasks, began = [self.pool.submit(browse)], time.monotonic()
        try:
            for i, path in enumerate(paths):
                time.sleep(max(began + i / PURGES_PER_S - time.monotonic(), 0))
                if i == len(paths) // 5:
                    fail()
                elif i == len(paths) * 3 // 5:
                    tasks.append(self.pool.submit(recover))
                self.purge(sender, path)
            tasks[-1].result()
        finally:
            done.set()
        tasks[0].result()
        self.wait_until_peered()
        self.deliver_purges(sender)
