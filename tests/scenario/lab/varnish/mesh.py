"""Several Varnishes in front of a StagedOrigin, and what their tests share."""
import concurrent.futures
import contextlib
import http.client
import json
import time
import unittest

from lab.core import Lab, wait_until
from lab.mesh import learn
from lab.proxies import drop_varnish_timeouts
from lab.recommended import as_set_up
from lab.squid import start_mesh
from lab.varnish import Varnish
from lab.varnish.origin import StagedOrigin

# A site that purges and bans in the usual ways, and that says whether a response was a hit.
SITE_VCL = """
import purge;
sub vcl_recv {
    if (req.method == "BAN") { ban(req.http.Expression); return (synth(200)); }
    if (req.method == "SOFT" || req.method == "HARD") { return (hash); }
    if (req.http.Refresh) { set req.hash_always_miss = true; }
}
sub vcl_hit {
    if (req.method == "SOFT") { purge.soft(0s, 0s, 60s); return (synth(200)); }
    if (req.method == "HARD") { purge.hard(); return (synth(200)); }
}
sub vcl_backend_fetch { set bereq.http.Secret = "for the origin"; }
sub vcl_backend_response { if (bereq.url ~ "^/esi/") { set beresp.do_esi = true; } }
sub vcl_deliver { set resp.http.Hits = obj.hits; }
"""


def confirm_purge(node, *arguments):
    """Purges are applied in order, so this also waits for the earlier ones of that peerd."""
    arguments = arguments or ("http://nowhere.test/",)
    answer = json.loads(node.peerd.ctl("purge", "--all", "--json", *arguments, expect=None).stdout)
    if not all(entry["confirmed"] for entry in answer):
        raise AssertionError(f"not confirmed: {answer}")


@contextlib.contextmanager
def relayed(node):
    """Ends once every node has applied the purge that the site gave this one meanwhile."""
    sent = node.peerd.status()["purges_sent"]
    yield
    wait_until(lambda: node.peerd.status()["purges_sent"] > sent, "the purge to reach peerd")
    confirm_purge(node)


class VarnishMesh:
    def __init__(self, lab, count, *flags, vcl="", **options):
        self.lab, self.origin = lab, StagedOrigin(lab)
        self.nodes = [Varnish(lab, f"V{i}", self.origin, *flags, vcl=SITE_VCL + vcl, **options)
                      for i in range(count)]
        self.pool = lab.enter_context(concurrent.futures.ThreadPoolExecutor(400))

    def start(self):
        start_mesh(self.nodes)
        return self

    def start_as_set_up(self, **changes):
        for node in self.nodes:
            as_set_up(node, **changes)
        return self.start().wait_for_members()

    def url(self, path):
        return self.origin.url + path

    def check(self, node, path, headers=None):
        """Fails unless the node gives the origin's current body."""
        status, body = node.get_apart(self.url(path), headers)
        if (status, body) != (200, self.origin.body(path)):
            raise AssertionError(f"{node.name} gave {status} for {path}: {body[:200]}")

    def check_later(self, node, path):
        return self.pool.submit(self.check, node, path)

    def cost(self, nodes, paths, headers=None):
        """The origin fetches that it takes to ask each node in turn for each path."""
        before = self.origin.total()
        for node in nodes:
            for path in paths:
                self.check(node, path, headers)
        return self.origin.total() - before

    def burst(self, paths, apart_s=0):
        """The same, with each node asked for all paths at once, `apart_s` after the last node."""
        before, began, requests = self.origin.total(), time.monotonic(), []
        for i, node in enumerate(self.nodes):
            time.sleep(max(0, began + i * apart_s - time.monotonic()))
            requests += [self.check_later(node, path) for path in paths]
        for request in requests:
            request.result()
        return self.origin.total() - before

    def warm(self, holder, *paths):
        """Caches them at one node, and waits until the other nodes' digests say so."""
        self.cost([holder], paths)
        for node in self.nodes:
            if node is not holder:
                learn(holder, node, [self.url(path) for path in paths])
        return paths

    def settle(self):
        """Waits until all that the nodes did so far has reached their peerds."""
        for node in self.nodes:
            self.warm(node, f"/settle/{self.origin.total()}")

    def deliver_purges(self, sender, *arguments):
        self.settle()
        confirm_purge(sender, *arguments)

    def open(self, node, path):
        """A response whose body has yet to be read."""
        link = self.lab.enter_context(contextlib.closing(
            http.client.HTTPConnection(node.host, node.port, timeout=30)))
        link.request("GET", path, headers={"Host": self.origin.url.removeprefix("http://")})
        return link.getresponse()

    def ban(self, node, expression):
        node.get_apart(self.url("/"), {"Expression": expression}, method="BAN")

    def wait_for_members(self):
        for node in self.nodes:
            wait_until(lambda: node.peerd.status()["lease_members"] == len(self.nodes) - 1,
                       f"the channels of {node.name}")
        return self


def start_with_default_timeouts(lab, count, *flags):
    mesh = VarnishMesh(lab, count, *flags, cache_mb=256)
    for node in mesh.nodes:
        drop_varnish_timeouts(node)
        node.parameters.append("thread_pool_min=120")
    return mesh.start()


class SharedMeshTest(unittest.TestCase):
    """One mesh serves all of a class's tests, each with URLs of its own."""

    @classmethod
    def make_mesh(cls, *args, **options):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.mesh = VarnishMesh(lab, *args, **options)
        cls.origin, cls.nodes = cls.mesh.origin, cls.mesh.nodes
        return cls.mesh
