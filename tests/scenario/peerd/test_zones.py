"""Zones: what crosses them at each cost."""
from lab.core import LabTest, wait_until
from lab.leases import join
from lab.peerd import Peerd
from lab.recommended import as_set_up

URLS = [f"http://example.test/{i}" for i in range(40)]


class Zones(LabTest):
    def start(self, **settings):
        """a and b are in one zone, and c in another."""
        nodes = join([as_set_up(Peerd(self.lab, name), zone=zone, **settings)
                      for name, zone in zip("abc", ["west", "west", "east"])])
        return [node.greet() for node in nodes]

    def test_by_default_a_far_copy_is_used_but_a_near_one_comes_first(self):
        a, b, c = self.start()
        c.peerd.cache(URLS)
        b.peerd.cache(URLS[1:])
        a.peerd.wait_to_know("c", URLS)
        a.peerd.wait_to_know("b", URLS[1:])
        self.assertEqual(a.acquire(URLS[0]), "sibling keep c")
        self.assertEqual(a.peerd.lookup(URLS[1:]), [["b", "c"]] * 39)
        c.peerd.process.freeze()
        try:
            self.assertEqual({a.acquire(url) for url in URLS[1:]}, {"sibling keep b"})
            self.assertEqual(a.status()["lease_members"], 2, "it waited for the far one")
        finally:
            c.peerd.process.thaw()

    def test_above_the_miss_penalty_only_purges_cross_until_a_reload_lowers_it(self):
        config = self.lab.dir / "peerd.conf"
        config.write_text("zone-cost = 100\n")
        a, b, c = self.start(config=config)
        self.assertEqual(c.query("subscribe-purges"), "ok")
        c.peerd.cache(URLS)
        self.assertEqual({a.ask("take-stale", url) for url in URLS}, {"origin"})
        self.assertEqual(a.ask("take-stale,origin-failed", URLS[0]), "origin")
        b.peerd.wait_for_siblings()
        self.assertEqual([c.status()[name] for name in ("readers", "lease_received_bytes")], [0, 0])
        far = a.peerd.sibling("c")
        self.assertEqual([far[name] for name in ("zone", "state", "received_bytes", "purges_only")],
                         ["east", "up", 0, 1])
        self.assertRegex(a.peerd.ctl("doctor", expect=1).stdout, "ok +sibling c +it is in zone")
        a.tell(f"purge {URLS[0]}")
        wait_until(lambda: c.tell() or "purge" in c.notices, "the purge")

        config.write_text("zone-cost = 2\n")
        a.peerd.ctl("reload")
        a.peerd.wait_to_know("c", URLS[1:])

    def test_a_far_node_that_stops_is_down(self):
        a, _, c = self.start(zone_cost=100, silence=3)
        c.peerd.stop()
        wait_until(lambda: a.peerd.sibling("c")["state"] == "down", "c to be down")
        self.assertTrue(a.peerd.sibling("c")["error"])
