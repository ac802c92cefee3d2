"""What peerd answers a module when copies are stale, the origin fails, or a sibling is slow."""
import time

from lab.core import LabTest, wait_until
from lab.leases import Node, join, sibling_flag, total, wait_for_members
from lab.peerd import Peerd
from lab.recommended import as_set_up

URL = "http://example.test/object"
URLS = [f"{URL}{i}" for i in range(40)]


class Mesh(LabTest):
    def start(self, size=3, collapse=120, **settings):
        nodes = join([as_set_up(Peerd(self.lab, name), collapse=collapse, **settings)
                      for name in "abc"[:size]])
        return [node.greet() for node in nodes]


class StaleCopies(Mesh):
    def test_only_who_asks_gets_one_and_a_fresh_copy_comes_first(self):
        a, b, c = self.start()
        a.store(URL, fresh_s=-10, age_s=60)
        c.peerd.wait_to_know("a", [URL])
        self.assertEqual(c.ask("take-stale", URL), "stale keep a")
        self.assertEqual(b.acquire(URL), "origin")
        b.store(URL)
        c.peerd.wait_to_know("b", [URL])
        self.assertEqual(c.ask("take-stale", URL), "sibling keep b")

    def test_it_is_taken_only_if_it_is_newer_than_the_own_and_one_node_refreshes_it(self):
        a, b, c = self.start()
        a.store(URL, fresh_s=-10, age_s=60)
        b.store(URL, fresh_s=-10, age_s=600)
        a.peerd.wait_to_know("b", [URL])
        b.peerd.wait_to_know("a", [URL])
        self.assertEqual(b.ask("take-stale,have-stale", URL), "stale keep a")
        self.assertEqual(a.ask("take-stale,have-stale", URL), "origin")
        self.assertEqual(c.ask("have-stale,no-wait", URL), "busy")

    def test_none_is_given_after_a_purge_or_past_its_use(self):
        a, b = self.start(2)
        a.store(URLS[0], fresh_s=-10, age_s=60)
        a.store(URLS[1], fresh_s=-10, usable_s=-1, age_s=60)
        b.peerd.wait_to_know("a", URLS[:1])
        b.tell(f"outdated {URLS[0]}")
        self.assertEqual([b.ask("take-stale", url) for url in URLS[:2]], ["origin"] * 2)

    def test_when_the_origin_has_failed_it_is_found_without_a_digest(self):
        a, b = self.start(2, budget=0.001, idle_rate=0)
        a.store(URL, fresh_s=-10, age_s=60)
        self.assertEqual(b.peerd.lookup([URL]), [[]])
        self.assertEqual(b.ask("take-stale,origin-failed", URL), "stale keep a")


class Waits(Mesh):
    def test_an_origin_error_sends_every_waiter_to_the_origin_at_once(self):
        nodes = a, b, c = self.start()
        self.assertEqual(a.acquire(URL), "origin")
        waits = {node: node.start_waiting(URL) for node in (b, c)}
        a.tell(f"origin-failed {URL}")
        self.assertEqual([node.answer(waits[node]) for node in waits], ["origin"] * 2)
        self.assertEqual(total(nodes, "leases_granted"), 1)

    def test_progress_keeps_a_patient_waiter_past_collapse_and_silence_ends_the_wait(self):
        a, b, c = self.start(collapse=2)
        self.assertEqual([a.acquire(url) for url in URLS[:2]], ["origin"] * 2)
        patient = b.start(f"wait=120000 {URLS[0]}", "acquire-with")
        abandoned = b.start(f"wait=120000 {URLS[1]}", "acquire-with")
        hasty = c.start(URLS[0])
        end = time.monotonic() + 3
        while time.monotonic() < end:
            a.tell(f"progress {URLS[0]}")
            time.sleep(0.1)
        a.store(URLS[0])
        self.assertEqual([b.answer(patient), b.answer(abandoned), c.answer(hasty)],
                         ["sibling keep a", "origin", "origin"])


class CostlySiblings(Mesh):
    def test_a_slow_one_is_left_out_for_a_while_and_doctor_says_so(self):
        a, b = self.start(2)
        for url in URLS[:3]:
            a.store(url)
        b.peerd.wait_to_know("a", URLS[:3])
        self.assertEqual(a.acquire(URL), "origin")
        b.tell("outcome a slow", "outcome a unreachable")
        self.assertEqual([b.acquire(URLS[0]), b.acquire(URL)], ["origin"] * 2)
        self.assertEqual(b.ask("origin-failed", URLS[1]), "sibling keep a")
        self.assertIn("slow or unreachable", b.query("diagnose"))
        wait_until(lambda: b.peerd.sibling("a")["gives_copies"], "the back-off to end")
        self.assertEqual(b.acquire(URLS[2]), "sibling keep a")
        self.assertEqual(b.peerd.sibling("a")["backoffs"], 1)

    def test_one_that_is_not_worth_asking_gives_no_copy_owns_no_lease_and_gets_purges(self):
        west, east = (as_set_up(Peerd(self.lab, name)) for name in ("west", "east"))
        far = Node(west.start(sibling_flag(east))).connect()
        near = Node(east.start(sibling_flag(west) + ",cost=100")).connect().greet()
        wait_for_members(near, 1)
        self.assertEqual(far.query("subscribe-purges"), "ok")
        west.cache(URLS)
        wait_until(lambda: not far.status()["pending"], "west's digest to be sent")
        self.assertEqual({near.ask("take-stale", url) for url in URLS}, {"origin"})
        self.assertEqual(near.status()["lease_sent_bytes"], 0)
        near.tell(f"purge {URL}")
        wait_until(lambda: far.tell() or "purge" in far.notices, "the purge")

    def test_doctor_says_what_hot_gives_up(self):
        node = Node(Peerd(self.lab, "a", "--keep=hot").start()).connect()
        self.assertIn("set keep = always", node.query("diagnose"))
        self.assertNotIn("set keep = always", node.greet("evict-first").query("diagnose"))
