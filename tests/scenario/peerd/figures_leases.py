"""Leases in a mesh that still has a peerd of the first release."""
from lab.core import LabTest
from lab.leases import Node, sibling_flag, total, wait_for_members
from lab.peerd import Peerd
from lab.release import OLDEST, build_release

URL = "http://example.test/object"


class BesideARelease(LabTest):
    def test_a_released_node_supplies_copies_but_owns_no_key(self):
        old, west, east = (Peerd(self.lab, name) for name in ("old", "west", "east"))
        with build_release(OLDEST).selected():
            old.start(sibling_flag(west), sibling_flag(east))
        nodes = [Node(peerd.start("--collapse=120", sibling_flag(old), sibling_flag(other)))
                 for peerd, other in [(west, east), (east, west)]]
        for node in nodes:
            wait_for_members(node.connect(), 1)
        old.cache([URL])
        west.wait_to_know("old", [URL])
        self.assertEqual(nodes[0].acquire(URL), "sibling default old")

        for url in (f"{URL}{i}" for i in range(30)):
            self.assertEqual(nodes[0].acquire(url), "origin")
            waiting = nodes[1].start(url)
            nodes[0].tell(f"add {url}")
            self.assertEqual(nodes[1].answer(waiting), "sibling default west")
        self.assertEqual(total(nodes, "lease_members"), 2)
        # The C client and the proxies know a peerd without leases by these words.
        self.assertEqual(Node(old).connect().query(f"acquire 1 {URL}"),
                         'error there is no command "acquire"')
