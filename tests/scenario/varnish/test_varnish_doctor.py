"""Siblings that come and go under one VCL."""
import json
import time

from lab.core import LabTest, wait_until
from lab.varnish.mesh import VarnishMesh

GENEROUS = ("--budget", 200, "--idle-rate", 4000)


def counted(node, kind):
    reasons = node.peerd.status()["feeds"]["varnish"][kind]["reasons"]
    return {name: reason["count"] for name, reason in reasons.items() if reason["count"]}


class Doctor(LabTest):
    def test_siblings_join_and_leave_with_no_new_vcl(self):
        mesh = VarnishMesh(self.lab, 2, *GENEROUS)
        a, b = mesh.nodes
        for node in mesh.nodes:
            (node.dir / "peerd.conf").write_text("")
            node.peerd.flags += ["-c", node.dir / "peerd.conf"]
            node.peerd.start()
            node.start()
        vcl = a.peerd.ctl("config", "varnish").stdout

        def set_sibling(node, spec):
            (node.dir / "peerd.conf").write_text(f"sibling = {spec}\n" if spec else "")
            node.peerd.ctl("reload")

        def is_shared(path=None):
            path = path or f"/{time.monotonic()}"
            mesh.check(b, path)
            a.peerd.wait_to_know(b.name, [mesh.url(path)])
            return mesh.cost([a], [path]) == 0

        set_sibling(a, b.sibling_spec())
        self.assertFalse(is_shared("/refused"))
        wait_until(lambda: counted(a, "not_fetched") == {"refused": 1}, "the refusal's count")
        self.assertEqual(json.loads(a.peerd.ctl("why", "--json", mesh.url("/refused")).stdout)
                         ["reason"], "refused")

        # By name, so that the address has to come from peerd.
        set_sibling(b, f"{a.name}={a.peerd.url},proxy=localhost:{a.sibling_port}")
        wait_until(is_shared, "the sibling to be admitted")
        self.assertEqual(a.peerd.ctl("config", "varnish").stdout, vcl)

        b.peerd.kill()
        self.assertEqual(b.probe(mesh.url("/absent"))[0], 504)
        b.peerd.start()
        set_sibling(b, None)
        wait_until(lambda: b.probe(mesh.url("/absent"))[0] == 403, "the sibling to be refused")
