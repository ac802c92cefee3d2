"""The bursts of doc/varnish.md, with the default timeouts and digest budget.

A lease that comes late costs an origin fetch, so these need the CPUs to themselves.
"""
from lab.core import LabTest
from lab.varnish.mesh import start_with_default_timeouts

URLS = 50


class Bursts(LabTest):
    def cold_burst(self, mesh, apart_ms):
        mesh.origin.delay_s = 0.3
        fetches = mesh.burst([f"/cold/{apart_ms}/{i}" for i in range(URLS)], apart_ms / 1000)
        print(f"# {URLS} cold URLs at {len(mesh.nodes)} nodes, {apart_ms} ms apart: {fetches}")
        return fetches

    def test_three_nodes(self):
        mesh = start_with_default_timeouts(self.lab, 3, "--collapse", 5).wait_for_members()
        for apart_ms in (0, 20, 200, 500):
            self.assertLessEqual(self.cold_burst(mesh, apart_ms), 53)

        paths = [f"/cold/0/{i}" for i in range(URLS)]
        mesh.origin.change(*paths)
        for node in mesh.nodes:
            node.admin("ban", "obj.status", "!=", "0")
        fetches = mesh.burst(paths)
        print(f"# {URLS} URLs at once, after a ban of everything on each node: {fetches}")
        self.assertLessEqual(fetches, 55)

    def test_eight_nodes(self):
        mesh = start_with_default_timeouts(self.lab, 8, "--collapse", 5).wait_for_members()
        for apart_ms in (0, 20):
            self.assertLess(self.cold_burst(mesh, apart_ms), 56)

    def test_without_leases(self):
        mesh = start_with_default_timeouts(self.lab, 3)
        self.assertGreater(self.cold_burst(mesh, 0), 2 * URLS)
