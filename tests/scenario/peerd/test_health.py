"""What doctor finds is what the view of the mesh shows."""
import json

from lab.core import LabTest, wait_until
from lab.leases import Node
from lab.peerd import Peerd
from lab.recommended import as_set_up
from lab.savings import empty_response, mesh_nodes, proxy_setting, scripted_proxy

URLS = [f"http://example.test/{i}" for i in range(100)]


class Health(LabTest):
    def start(self, **changes_at_b):
        """Two idle nodes as setup leaves them, whose proxies refuse a stranger."""
        a, b = Peerd(self.lab, "a"), Peerd(self.lab, "b")
        self.proxies = {name: scripted_proxy(self.lab, 403) for name in "ab"}
        for one, other, changes in (a, b, {}), (b, a, changes_at_b):
            as_set_up(one, **changes).start(
                f"--sibling={other.name}={other.url},{proxy_setting(self.proxies[other.name])}")
        self.a, self.b = (Node(peerd).connect().greet(kind="varnish") for peerd in (a, b))
        for one, other in (a, "b"), (b, "a"):
            wait_until(lambda: one.sibling(other)["state"] == "up"
                       and one.sibling(other)["proxy_kind"] == "varnish", "the greeting")

    def health(self):
        return {name: node["health"] for name, node in mesh_nodes(self.a.peerd).items()}

    def test_an_idle_node_has_no_fault_and_one_that_never_asks_has(self):
        self.start()
        self.a.peerd.ctl("doctor")
        self.assertEqual(self.health(), dict(a="ok", b="ok"))
        self.b.peerd.cache(URLS)
        self.assertEqual(self.health(), dict(a="ok", b="degraded"))
        self.assertRegex(self.a.peerd.ctl("mesh").stdout, r"\nb: lookups: 0 received. Fix: apply")

    def test_a_port_that_serves_strangers(self):
        self.start()
        self.proxies["b"].response = empty_response(504)
        self.assertEqual(self.health(), dict(a="ok", b="degraded"))
        self.assertRegex(self.a.peerd.ctl("doctor", expect=1).stdout,
                         r"FAULT +sibling b .* with no proof with 504, not 403")

    def test_a_reason_is_a_fault_until_it_stops_occurring(self):
        self.start()
        self.b.tell("count varnish_selected 30", "count varnish_refused 30")
        self.assertEqual(self.health(), dict(a="ok", b="degraded"))
        self.b.tell("count varnish_selected 4")
        self.b.peerd.ctl("doctor", expect=1)
        self.b.tell("count varnish_selected 1")
        self.assertIn("but none lately", self.b.peerd.ctl("doctor").stdout)

    def test_differences_are_named(self):
        self.start(keep="hot", zone="west", generation="2")
        findings = json.loads(self.a.peerd.ctl("doctor", "--json").stdout)
        self.assertEqual({f["detail"]: bool(f["cure"]) for f in findings if f["check"] == "mesh"},
                         {"keep differs: always on a; hot on b": True,
                          "zone differs: unset on a; west on b": False,
                          "generation differs: unset on a; 2 on b": True})
