"""digestctl why, for the reasons that hold for any proxy. Each proxy's tests have its own."""
import json
import time

from lab.core import Lab, LabTest, wait_until
from lab.leases import Node, sibling_flag, start_mesh
from lab.peerd import Peerd

URL = "http://shop.test/page?a=1"
LEASES = ("--collapse", 5)


def stored(name=URL, url="", fresh_s=3600):
    """The event of a copy whose origin fetch began just now."""
    began, now = 10**15 + time.monotonic_ns() // 1000, int(time.time())
    return f"stored {began} {now + fresh_s} {now + 7200} {name}\t{url}\t"


def why(node, url=URL):
    return json.loads(node.peerd.ctl("why", "--json", url).stdout)


class Why(LabTest):
    def assert_reason(self, node, reason, about, url=URL):
        found = why(node, url)
        self.assertEqual((found["reason"], found["node"]), (reason, about), found)
        self.assertNotIn("NODE", found["text"])

    def pair(self, own_flags=(), other_flags=(), cost=""):
        """b holds the page. Returns a, once it has heard b."""
        a, b = Peerd(self.lab, "a", *LEASES), Peerd(self.lab, "b", *LEASES)
        b.start(sibling_flag(a), *other_flags)
        a.start(sibling_flag(b) + cost, *own_flags)
        Node(b).connect().greet().tell(stored())
        wait_until(lambda: a.sibling("b")["member"] and a.sibling("b")["up"], "the channel")
        return Node(a).connect().greet()

    def test_the_life_of_a_page_as_every_node_sees_it(self):
        a, b, c = (node.greet() for node in start_mesh(self.lab, 3, *LEASES))
        self.assert_reason(a, "not_cached", None)
        self.assertEqual(b.acquire(URL), "origin")
        self.assert_reason(a, "fetching", "b")
        b.tell(f"origin-failed {URL}")
        self.assert_reason(a, "origin_failed", "b")
        b.tell(f"uncacheable {URL}")
        self.assert_reason(c, "uncacheable", "b")
        c.tell(stored(fresh_s=-1))
        self.assert_reason(a, "stale", "c")
        c.tell(stored())
        self.assert_reason(a, "shared", "c", "HTTPS://Shop.test:443/page?a=1#top")
        self.assertRegex(a.peerd.ctl("why", "shop.test/page?a=1").stdout,
                         r"\Ashared: c holds a fresh copy.*\n\na +advertises no copy\n(.*\n)+"
                         r"c +holds a copy, fetched .* s ago, fresh for .* more\n")
        a.tell(f"purge {URL}")
        self.assert_reason(a, "purged", "a")
        self.assert_reason(c, "shared", "c")  # b may still take it
        c.tell(stored())
        self.assert_reason(a, "shared", "c")

    def test_a_public_url_is_found_under_any_key(self):
        a, b = (node.greet() for node in start_mesh(self.lab, 2, *LEASES))
        for name, url in ((f"{URL}1#0f", ""), ("GETshop/2", f"{URL}2"), ("k3", "/page?a=13")):
            b.tell(stored(name, url))
        for number in 1, 2, 3:
            self.assert_reason(a, "shared", "b", f"{URL}{number}")
        self.assert_reason(a, "not_cached", None, "http://other.test/page?a=12")
        a.tell(stored("http://10.0.0.1/2", f"{URL}2"))
        self.assert_reason(a, "different_keys", "b", f"{URL}2")

    def test_a_reason_stands_until_the_object_is_shared_and_stays_text(self):
        a, b = (node.greet() for node in start_mesh(self.lab, 2, *LEASES))
        b.tell(f"not-advertised \x1b[2Jodd key\t{URL}", f"uncacheable key\t{URL}")
        self.assert_reason(a, "\x1b[2Jodd", "b")
        self.assertRegex(a.peerd.ctl("why", URL).stdout, r"\A[ -~\n]+\Z")
        b.tell(stored("key", URL))
        a.tell(f"not-fetched refused key\t{URL}", stored("key", URL))
        self.assert_reason(b, "refused", "a")
        a.tell(f"served 5 key\t{URL}")
        self.assert_reason(b, "shared", "b")

    def test_each_obstacle_is_named_and_its_fix_cures_it(self):
        zones = ("--zone", "east"), ("--zone", "west")
        for reason, faulty, fixed in (
                ("generation", (("--generation", 1), ()), (("--generation", 1),) * 2),
                ("zone", ((*zones[0], "--zone-cost", 9), zones[1]),
                 ((*zones[0], "--zone-cost", 2), zones[1])),
                ("cost", ((), (), ",cost=9"), ((), (), ",cost=2"))):
            for expected, settings in (reason, faulty), ("shared", fixed):
                with self.subTest(reason), Lab() as self.lab:
                    self.assert_reason(self.pair(*settings), expected, "b")

    def test_a_sibling_that_is_left_out(self):
        a = self.pair()
        a.peerd.wait_to_know("b", [URL])
        a.tell("outcome b unreachable")
        self.assert_reason(a, "backed_off", "b")
        a.peerd.ctl("pause", "b")
        self.assert_reason(a, "paused", "b")
        a.peerd.ctl("resume", "b")
        wait_until(lambda: why(a)["reason"] == "shared", "the back-off to end")

    def test_a_sibling_that_cannot_be_asked_is_judged_by_its_digest(self):
        b = Peerd(self.lab, "b").start()
        b.cache([URL])
        alone = Node(b)
        self.assert_reason(alone, "no_siblings", "b")
        a = Node(Peerd(self.lab, "a", "--silence", 3).start(sibling_flag(b)))
        a.peerd.wait_to_know("b", [URL])
        self.assertRegex(a.peerd.ctl("why", URL).stdout, r"\Ashared: (.*\n)+b +could not be asked")
        b.stop()
        wait_until(lambda: why(a)["reason"] == "down", "a to miss b")

    def test_a_node_that_has_missed_purges(self):
        state = self.lab.dir / "state"
        flags = "--purge-siblings", "--state-dir", state
        Peerd(self.lab, "earlier", *flags).start().stop()
        (state / "state").write_bytes(b"damage" + (state / "state").read_bytes()[6:])
        a, b = Peerd(self.lab, "a", *LEASES, *flags), Peerd(self.lab, "b", *LEASES)
        b.start(sibling_flag(a)).cache([URL])
        a.start(sibling_flag(b)).wait_for_siblings()
        self.assert_reason(Node(a), "missed_purges", "a")

    def test_an_emptied_cache(self):
        a = self.pair(("--on-empty", "flush"))
        a.tell(stored("http://shop.test/other"))
        a.tell(f"emptied {10**15 + time.monotonic_ns() // 1000}")
        self.assert_reason(a, "emptied", "a")
