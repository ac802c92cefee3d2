"""`digestctl drain` between real peerds. A thread stands in for each proxy's module."""
import json
import socket
import threading
import time

from lab.core import LabTest, program, wait_until
from lab.leases import Node, join, moment, total
from lab.peerd import Peerd
from lab.recommended import as_set_up

SIZE = 1000


def urls(count, prefix="u"):
    return [f"http://example.test/{prefix}{i}" for i in range(count)]


class Module:
    """A cache with room for so many objects. An object's descriptor is its URL and a variant."""

    def __init__(self, node, kind="nginx"):
        self.node, self.name, self.peerd = node, node.name, node.peerd
        self.room, self.answer = 10 ** 6, None
        self.objects, self.takes = [], []
        self.link = Node(self.peerd).connect().greet("proofs,stale,handover", kind)
        self.link.link.settimeout(None)
        thread = threading.Thread(target=self.serve)
        thread.start()
        self.peerd.lab.callback(thread.join)
        self.peerd.lab.callback(self.link.link.shutdown, socket.SHUT_RDWR)

    def serve(self):
        for line in self.link.lines:
            if line == "@list\n":
                self.link.send(*[f"object {SIZE} {name} {name.partition('|')[0]}"
                                 for name in self.objects], "objects-end")
            elif line.startswith("@take "):
                self.take(*line.split()[1:])

    def take(self, number, offer, fetch, name, *fields):
        self.takes.append((name, offer, fetch, fields))
        fits = len(self.objects) < self.room or "evict=1" in fields
        answer = self.answer or ("held" if name in self.objects else "stored" if fits else "full")
        if answer == "stored":
            self.objects = [*self.objects, name][-self.room:]
            self.link.send(self.stored(fetch.partition("=")[2], name))
        if answer != "never":
            self.link.send(f"taken {number} {answer}")

    @staticmethod
    def stored(fetch, name):
        until = int(time.time()) + 3600
        return f"stored {fetch} {until} {until} {name.partition('|')[0]}"

    def cache(self, names, requests=1, age_s=0):
        self.objects += [name for name in names if name not in self.objects]
        self.node.tell(*[line for name in names for line in
                         [self.stored(moment(age_s), name)] + [f"hit {name}"] * requests])

    def drain(self, *args, expect=0):
        return json.loads(self.peerd.ctl("drain", "--json", *args, expect=expect).stdout)


class Draining(LabTest):
    def start(self, size, **settings):
        nodes = join([as_set_up(Peerd(self.lab, name), **settings) for name in "abcde"[:size]])
        modules = [Module(node) for node in nodes]
        for node in nodes:
            wait_until(lambda: all("handover" in s["proxy_features"]
                                   for s in node.status()["siblings"]), "the profiles")
        return modules

    def assert_counts(self, result, **counts):
        self.assertEqual({name: result[name] for name in counts}, counts)

    def test_what_it_alone_holds_is_spread_with_its_age_and_a_proof(self):
        a, b, c = self.start(3)
        alone, shared = urls(200), urls(20, "shared")
        a.cache(alone + shared, age_s=50)
        b.cache(shared)
        a.peerd.wait_to_know("b", shared)
        self.assert_counts(a.drain(), state="done", objects=220, stored=200, held=20, pending=0,
                           stored_bytes=200 * SIZE)
        self.assertEqual(sorted(b.objects + c.objects), sorted(alone + shared))
        self.assertGreater(min(len(b.takes), len(c.takes)), 60)
        _, offer, fetch, _ = c.takes[0]
        self.assertRegex(offer, r"^a=[\d.]+:3128;nginx;\S+;[0-9a-f]+\.[0-9a-f]{32}$")
        self.assertLess(int(fetch[len("fetch="):].partition("+")[0]), moment(49))
        self.assertEqual(total([b.node, c.node], "objects_taken"), 200)

    def test_an_emptier_sibling_gets_most(self):
        a, old, new = self.start(3)
        a.cache(urls(200))
        old.cache(urls(1000, "own"))
        self.assert_counts(a.drain(), stored=200)
        self.assertTrue(0 < len(old.takes) < 60, len(old.takes))
        self.assertEqual(len(new.objects), 200 - len(old.takes))

    def test_it_owns_no_lease_and_is_asked_last_until_it_is_undone(self):
        a, b, c = self.start(3)
        shared = urls(20, "shared")
        for holder in (a, b):
            holder.cache(shared)
            c.peerd.wait_to_know(holder.name, shared)

        def claims_reach_a(prefix):
            before = a.node.status()["lease_received_bytes"]
            self.assertEqual({c.node.acquire(url) for url in urls(40, prefix)}, {"origin"})
            return a.node.status()["lease_received_bytes"] > before
        a.drain()
        wait_until(lambda: c.peerd.sibling("a")["draining"], "c to hear of it")
        self.assertFalse(claims_reach_a("during"))
        self.assertEqual(c.peerd.lookup(shared), [["b", "a"]] * 20)
        self.assertIn("drain --undo", a.node.query("diagnose"))
        a.peerd.ctl("drain", "--undo")
        wait_until(lambda: not c.peerd.sibling("a")["draining"], "c to hear of the undo")
        self.assertTrue(claims_reach_a("after"))

    def test_the_most_used_go_first_at_the_rate_and_the_timeout_says_what_is_left(self):
        a, b = self.start(2, drain_rate=10 * SIZE)
        a.cache(urls(100))
        a.cache(urls(3, "hot"), requests=5)
        done = a.peerd.ctl("drain", "--timeout", 2, expect=1)
        self.assertEqual(sorted(b.objects[:3]), urls(3, "hot"))
        self.assertLessEqual(len(b.objects), 22)
        self.assertRegex(done.stdout, r"objects to go\n(?s:.*)LEFT +\d+ were not reached in time")
        self.assertIn("timed out", done.stderr)

    def test_a_full_sibling_gives_way_only_to_more_used_objects(self):
        a, b = self.start(2)
        b.cache(urls(50, "own"), requests=3)
        b.room = 50
        a.cache(urls(100), requests=3)
        a.cache(urls(5, "hot"), requests=9)
        self.assert_counts(a.drain(), stored=5, full=100)
        self.assertEqual(sorted(b.objects[-5:]), urls(5, "hot"))
        self.assertLess(len(b.takes), 20)

    def test_a_sibling_that_is_full_fails_or_hangs_leaves_its_share_to_another(self):
        a, full, failing, hanging, last = self.start(5)
        full.answer, failing.answer, hanging.answer = "full", "failed", "never"
        a.cache(urls(100))
        self.assert_counts(a.drain(), stored=100)
        self.assertEqual(sorted(last.objects), sorted(urls(100)))

    def test_failures_are_reported(self):
        a, b = self.start(2)
        b.answer = "failed"
        a.cache(urls(5))
        self.assert_counts(a.drain(expect=1), state="done", stored=0, failed=5)

    def test_each_variant_goes_and_no_purged_copy_does(self):
        a, b = self.start(2)
        page, barred = urls(2)
        a.cache([f"{page}|gzip", f"{page}|plain", barred], age_s=5)
        b.cache([f"{page}|plain"])
        b.node.tell(f"outdated {barred}")
        self.assert_counts(a.drain(), stored=1, held=1, gone=1)
        self.assertEqual(b.objects, [f"{page}|plain", f"{page}|gzip"])

    def test_two_at_once_lose_nothing_that_only_they_hold(self):
        a, b, c, d = self.start(4)
        both = urls(100, "both")
        for node, other in ((a, b), (b, a)):
            node.cache(both + urls(100, node.name))
            other.peerd.wait_to_know(node.name, both)
        drains = [self.lab.spawn([program("digestctl"), "-s", node.peerd.socket, "drain"],
                                 node.peerd.dir / "drain.log") for node in (a, b)]
        self.assertEqual([drain.child.wait(60) for drain in drains], [0, 0])
        self.assertEqual(set(c.objects + d.objects), {*both, *urls(100, "a"), *urls(100, "b")})

    def test_a_fetch_that_is_under_way_ends_first_and_its_object_goes_too(self):
        a, b = self.start(2, collapse=120)
        (url,) = urls(1)
        self.assertEqual(a.node.acquire(url), "origin")
        self.assert_counts(a.drain("--timeout", 0.5, expect=1), unfinished_fetches=1)
        self.assertEqual(a.node.query("drain 60000"), "ok")
        wait_until(lambda: "awaiting-fetches" in a.node.query("drain-progress"), "the first pass")
        a.cache([url])
        wait_until(lambda: '"done"' in a.node.query("drain-progress"), "the drain to end")
        self.assertEqual(b.objects, [url])

    def test_another_generation_or_kind_of_proxy_takes_nothing(self):
        nodes = join([as_set_up(Peerd(self.lab, name), generation=generation)
                      for name, generation in zip("abc", "112")])
        a, b, c = Module(nodes[0]), Module(nodes[1], "varnish"), Module(nodes[2])
        a.cache(urls(5))
        self.assert_counts(a.drain(), nobody=5)
        self.assertEqual(b.takes + c.takes, [])

    def test_a_proxy_without_handover_still_waits_for_its_purges(self):
        a, b = join([as_set_up(Peerd(self.lab, name)) for name in "ab"])
        a.greet("proofs", "squid").tell(f"purge {urls(1)[0]}")
        done = a.peerd.ctl("drain", "--timeout", 0.5, expect=1)
        self.assertIn("purges that b has not confirmed", done.stdout)
        self.assertEqual(b.query("subscribe-purges"), "ok")
        wait_until(lambda: b.tell() or "purge" in b.notices, "the purge")
        b.tell("purged " + b.notices["purge"][0].split()[0])
        self.assertRegex(a.peerd.ctl("drain").stdout, "handed over +nothing")

    def test_bad_input_is_named(self):
        node = Node(Peerd(self.lab, "a").start()).connect()
        self.assertRegex(node.query("drain soon"), "^error drain takes")
        for line in ("object x d http://h/", "object 1", "taken 1 eaten"):
            node.send(line)
            self.assertRegex(node.query("sync"), f"the first: {line.split()[0]} takes")
        node.peerd.ctl("status", "--undo", expect=2)
