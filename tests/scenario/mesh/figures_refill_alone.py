"""What a flush of every node costs at the origin, with no setting and the default timeouts.

A confirmation that comes late costs an origin fetch, so these need the CPUs to themselves.
"""
import time

from lab.core import LabTest
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy
from lab.purge_mesh import PurgeMesh


class Refill(LabTest):
    """Every node is flushed, and then each is asked for every URL."""

    paths = [f"/refill/{i}" for i in range(50)]

    def flushed(self, *proxies):
        mesh = PurgeMesh(self.lab, proxies, default_timeouts=True)
        mesh.fill(self.paths)
        mesh.origin.change(self.paths)
        self.urls = [mesh.origin.url + path for path in self.paths]
        for node in mesh.nodes:
            mesh.proxies[node].flush(node, self.urls)
        return mesh

    def check(self, cost):
        print(f"# {self.id()}: {cost} fetches for {len(self.paths)} URLs")
        self.assertLessEqual(cost, 55)

    def test_squids(self):
        self.check(self.flushed(*3 * [SquidProxy()]).cost(self.paths))

    def test_varnishes(self):
        self.check(self.flushed(*3 * [VarnishProxy()]).cost(self.paths))

    def test_nginxes(self):
        self.check(self.flushed(*3 * [NginxProxy()]).cost(self.paths))

    def test_mixed(self):
        """
        Two stated limits: for 2 s after a ban, Varnish cannot date another proxy's copy. And
        without leases it learns of the new copies from the digest, as of any others.
        """
        mesh = self.flushed(NginxProxy(), VarnishProxy(), SquidProxy())
        nginx, varnish, _ = mesh.nodes
        time.sleep(2.1)
        before = mesh.origin.total()
        mesh.check(nginx, self.paths)
        varnish.peerd.wait_to_know(nginx.name, self.urls)
        mesh.cost(self.paths)
        self.check(mesh.origin.total() - before)
