"""Siblings that come and go under one VCL, and what doctor says of what is not shared."""
import time

from lab.core import LabTest, wait_until
from lab.mesh import claim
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

        def is_shared():
            path = f"/{time.monotonic()}"
            mesh.check(b, path)
            a.peerd.wait_to_know(b.name, [mesh.url(path)])
            return mesh.cost([a], [path]) == 0

        set_sibling(a, b.sibling_spec())
        self.assertFalse(is_shared())
        wait_until(lambda: counted(a, "not_fetched") == {"refused": 1}, "the refusal's count")

        # By name, so that the address has to come from peerd.
        set_sibling(b, f"{a.name}={a.peerd.url},proxy=localhost:{a.sibling_port}")
        wait_until(is_shared, "the sibling to be admitted")
        self.assertEqual(a.peerd.ctl("config", "varnish").stdout, vcl)

        b.peerd.kill()
        self.assertEqual(b.probe(mesh.url("/absent"))[0], 504)
        b.peerd.start()
        set_sibling(b, None)
        wait_until(lambda: b.probe(mesh.url("/absent"))[0] == 403, "the sibling to be refused")

    def test_what_is_not_shared_is_counted_by_reason(self):
        mesh = VarnishMesh(self.lab, 2, *GENEROUS, vcl="""
            sub vcl_recv { if (req.http.Authorization) { return (hash); } }
            sub vcl_backend_response { set beresp.ttl = 1h; return (deliver); }""")
        a, b = mesh.start().nodes
        mesh.cost([a], [f"/{i}?Set-Cookie=a" for i in range(12)] +
                  ["/?cc=no-cache", "/esi/page", "/" + "long" * 2048, "/public"])
        mesh.check(a, "/mine", {"Authorization": "Basic eDp5"})
        a.get(mesh.url("/?status=404"))
        wait_until(lambda: counted(a, "not_advertised") == {
            "set_cookie": 12, "private": 1, "esi": 1, "url": 1, "authorization": 1, "status": 1},
            "the counts of what is not advertised")
        report = a.peerd.ctl("doctor", expect=1).stdout
        self.assertIn("12 of 18 cached objects were not advertised: they have Set-Cookie", report)
        self.assertIn("unset beresp.http.Set-Cookie", report)

        path, = mesh.warm(b, "/banned")
        mesh.ban(a, f"req.url == {path}")
        self.assertEqual(mesh.cost([a], [path]), 1)
        paths = mesh.warm(b, *(f"/held/{i}" for i in range(12)))
        a.admin("param.set", "max_retries", 0)
        self.assertEqual(mesh.cost([a], paths[2:]), 10)
        a.admin("param.set", "max_retries", 1)
        claim(b, a, [mesh.url("/false")])
        self.assertEqual(mesh.cost([a], ["/false"]), 1)
        b.process.freeze()
        self.assertEqual(mesh.cost([a], paths[:2]), 2)
        b.process.thaw()
        wait_until(lambda: counted(a, "not_fetched") == {
            "banned": 1, "no_retries": 10, "not_held": 1, "timeout": 2},
            "the counts of what is not fetched")
        self.assertIn("max_retries to 1 or more", a.peerd.ctl("doctor", expect=1).stdout)
