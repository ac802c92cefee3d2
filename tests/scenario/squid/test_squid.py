"""Two stock Squids with their peerds. Whatever fails, each client gets the right 200."""
import concurrent.futures
import json
import socket
import threading
import time
import unittest

from lab.core import Lab, LabTest, wait_until
from lab.squid import Squid, start_mesh, wait_for_requests
from lab.squid.churn import Keys
from lab.squid.origin import HeaderOrigin

# Far above what a request takes, and far below any of Squid's own time-outs.
CLIENT_TIMEOUT_S = 10


class Pair:
    """A has a disk, and B is as Debian ships it."""

    @classmethod
    def start_pair(cls, lab):
        cls.origin = HeaderOrigin(lab)
        flags = "--budget", 100, "--idle-rate", 10000, "--squid-icp-timeout", 500
        cls.a, cls.b = Squid(lab, "A", *flags), Squid(lab, "B", *flags, store="memory")
        cls.keys = {squid: Keys(squid.peerd) for squid in (cls.a, cls.b)}
        start_mesh([cls.a, cls.b], wait=False)

    def fetch(self, squid, paths, headers=None):
        """Returns how many of them cost a fetch at the origin."""
        before = self.origin.total()
        for path in paths:
            self.assertEqual(squid.get(self.origin.url + path, headers, timeout=CLIENT_TIMEOUT_S),
                             (200, self.origin.body(path)))
        return self.origin.total() - before

    def warm(self, paths):
        """Puts objects in A, and waits until B's peerd knows."""
        self.assertEqual(self.fetch(self.a, paths), len(paths))
        self.b.peerd.wait_to_know("A", [self.origin.url + path for path in paths])
        return paths

    def outcomes(self):
        """A's hits and false hits, once B's peerd has read all that B has logged."""
        wait_until(lambda: self.b.peerd.status()["feeds"]["squid"]["access_log"]["lines"]
                   == self.b.read("requests.log").count("\n"), "peerd to read the access log")
        sibling = self.b.peerd.sibling("A")
        return sibling["hits"], sibling["false_hits"]


def many(name, count):
    return [f"/{name}/{i}?q=a%20b%2525&n={i}&x=[~'|]" for i in range(count)]


class Sharing(Pair, unittest.TestCase):
    """These leave the pair as they found it, and so share one."""

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.start_pair(lab)

    def test_misses_come_from_the_sibling(self):
        paths = self.warm(many("shared", 200))
        hits, _ = self.outcomes()
        from_origin = self.fetch(self.b, paths)
        self.assertLessEqual(from_origin, 4)
        wait_until(lambda: self.outcomes()[0] - hits == 200 - from_origin, "the hits' report")
        self.assertEqual(self.b.peerd.status()["feeds"]["squid"]["access_log"]["bad_lines"], 0)
        self.assertNotRegex(self.b.read("cache.log"), "ERROR(?!: Connection to keys )|FATAL")

    def test_a_memory_cache_serves_urls_with_odd_bytes(self):
        paths = [b"/caf\xc3\xa9?\xff", b"/%", b"/%2", b"/%00%0A%20%25", b'/"\\<>{}^`', b"/-",
                 b"/a#b", b"/" + b"~" * 2000]

        def get(squid, path):
            with socket.create_connection((squid.host, squid.port), 10, ("127.0.0.1", 0)) as client:
                client.sendall(b"GET %s%s HTTP/1.0\r\n\r\n" % (self.origin.url.encode(), path))
                return client.makefile("rb").read().split(b"\r\n\r\n", 1)[1]
        bodies = [get(self.b, path) for path in paths]
        self.fetch(self.b, ["/odd"])
        self.a.peerd.wait_to_know("B", [self.origin.url + "/odd"])
        wait_until(lambda: self.fetch(self.a, ["/odd"], {"Cache-Control": "no-store"}) == 0,
                   "A to find that B, which started later, is up")
        before = self.origin.total()
        self.assertEqual([get(self.a, path) for path in paths], bodies)
        self.assertEqual(self.origin.total(), before)

    def test_nothing_private_is_advertised(self):
        for squid in self.a, self.b:
            paths = [self.origin.path(squid.name, Cache_Control=f"{word}, max-age=999")
                     for word in ("private", "no-store", "no-cache", 'private="a, b"')]
            paths += [self.origin.path(squid.name, Vary="*")]
            self.fetch(squid, paths)
            paths += [self.origin.path(squid.name, Cache_Control=f"max-age={n}")
                      for n in (998, 999)]
            self.fetch(squid, paths[-2:-1], {"Authorization": "Basic c2VjcmV0"})
            self.fetch(squid, paths[-1:], {"Cache-Control": "no-store"})
            self.fetch(squid, last := [f"/public/{squid.name}"])
            wait_until(lambda: self.keys[squid].among(self.origin.url + p for p in paths + last)
                       == {self.origin.url + last[0]}, "the public object alone")
            self.assertNotIn("c2VjcmV0", squid.read("requests.log"))

    def test_an_object_is_never_served_past_its_lifetime_and_returns_when_revalidated(self):
        path = self.origin.path("brief", Cache_Control="max-age=4")
        url = self.origin.url + path
        self.fetch(self.a, [path])
        stale_at = time.time() + 4
        while time.time() < stale_at + 0.3:
            asked_at = time.time()
            self.fetch(self.b, [path], {"Cache-Control": "no-store"})
            if self.origin.fetches[path] == 1:
                self.assertLess(asked_at, stale_at)
            time.sleep(0.2)
        self.assertEqual(self.fetch(self.b, [path], {"Cache-Control": "no-store"}), 1)
        wait_until(lambda: url not in self.keys[self.a], "the expiry")
        self.assertEqual(self.fetch(self.a, [path]), 1)
        wait_until(lambda: url in self.keys[self.a], "the revalidation")
        self.assertIn("TCP_REFRESH_UNMODIFIED", self.a.read("requests.log"))

    def test_a_purged_or_changed_object_does_not_come_back_from_the_sibling(self):
        purged, posted = self.warm(["/purged", "/posted"])
        self.assertEqual(self.b.get(self.origin.url + purged, method="PURGE")[0], 404)
        self.assertEqual(self.b.get(self.origin.url + posted, method="POST")[0], 200)
        wait_until(lambda: self.b.peerd.lookup([self.origin.url + purged, self.origin.url + posted])
                   == [[], []], "the purges")
        self.assertEqual(self.fetch(self.b, [purged, posted] * 2), 2)
        for squid in self.a, self.b:
            wait_until(lambda: self.origin.url + purged in self.keys[squid], "the new copy")
            self.assertEqual(squid.get(self.origin.url + purged, method="PURGE")[0], 200)
            wait_until(lambda: self.origin.url + purged not in self.keys[squid], "its end")

    def test_a_sibling_is_blamed_only_when_it_was_asked(self):
        paths = self.warm(many("unasked", 4))
        false = many("false", 5)
        self.a.peerd.cache(self.origin.url + path for path in false)
        self.b.peerd.wait_to_know("A", [self.origin.url + path for path in false])
        hits, false_hits = self.outcomes()
        kinds = [{"Cache-Control": "no-cache"}, {"Pragma": "no-cache"},
                 {"Cache-Control": "max-age=0"}, {"Authorization": "x y"}]
        for path, headers in zip(paths, kinds):
            self.assertEqual(self.fetch(self.b, [path], headers), 1)
        self.assertEqual(self.fetch(self.b, false), 5)
        wait_until(lambda: "/false/4" in self.b.read("requests.log"), "the last line")
        self.assertEqual(self.outcomes(), (hits, false_hits + 5))
        wait_until(lambda: not self.keys[self.a].among(self.origin.url + path for path in false),
                   "A to learn from its own log")

    def test_mutual_false_hits_make_no_loop(self):
        for path, headers, status in ("/both", {}, 200), ("/both-r", {"Range": "bytes=0-9"}, 206):
            url, together = self.origin.url + path, threading.Barrier(2)
            for squid, other in (self.a, self.b), (self.b, self.a):
                squid.peerd.cache([url])
                other.peerd.wait_to_know(squid.name, [url])

            def get(squid):
                together.wait()
                return squid.get(url, headers)[0]
            with concurrent.futures.ThreadPoolExecutor(2) as pool:
                self.assertEqual(list(pool.map(get, [self.a, self.b])), [status] * 2)
            self.assertIn(self.origin.fetches[path], (1, 2))

    def test_the_sibling_port_gives_siblings_what_is_cached_and_no_more(self):
        cached, = self.warm(["/port"])
        host, if_cached = f"Host: {self.origin.url[7:]}", "Cache-Control: only-if-cached"

        def ask(target, *headers, source=self.b.host):
            with socket.create_connection((self.a.host, self.a.sibling_port), 10, (source, 0)) as c:
                c.sendall("\r\n".join([f"GET {target} HTTP/1.0", *headers, "", ""]).encode())
                return c.makefile("rb").read().decode("latin-1")
        before = self.origin.total()
        self.assertRegex(ask(cached, host, if_cached), r"(?s)^HTTP/1.1 200.*\nAge: ")
        self.assertIn("1.1 200", ask(self.origin.url + cached, if_cached))
        self.assertIn("1.1 504", ask("/absent", host, if_cached))
        self.assertIn("1.1 504", ask(cached, host, if_cached, "X-Forwarded-Proto: https"))
        self.assertIn("1.1 403", ask("/absent", host))
        self.assertIn("1.1 403", ask("/absent", host, "Cache-Control: not-only-if-cached"))
        self.assertIn("1.1 403", ask("/squid-internal-mgr/info", host, if_cached))
        self.assertIn("1.1 403", ask(cached, host, if_cached, source=self.origin.host))
        self.assertEqual(self.origin.total(), before)

    def test_the_doctor_finds_no_fault_with_squid(self):
        self.warm(many("doctor", 12))
        findings = json.loads(self.a.peerd.ctl("doctor", "--json", expect=None).stdout)
        ours = {f["check"]: f["ok"] for f in findings if f["check"].startswith("Squid")}
        self.assertEqual(ours, ours | {f"Squid's {name}": True for name in
                                       ("store.log", "access log", "stores", "keys")})


class Faults(Pair, LabTest):
    def setUp(self):
        super().setUp()
        self.start_pair(self.lab)

    def wait_for_sharing(self, paths):
        """The helper pauses between attempts to connect. It uses up some of the paths."""
        wait_until(lambda: self.fetch(self.b, [paths.pop()]) == 0, "a sibling hit")

    def test_a_frozen_or_dead_peerd_or_sibling_costs_one_fetch(self):
        paths = self.warm(many("faults", 100))

        def fetch_some():
            return self.fetch(self.b, [paths.pop() for _ in range(3)])
        self.b.peerd.process.freeze()
        self.assertEqual(fetch_some(), 3)
        self.b.peerd.process.thaw()
        self.wait_for_sharing(paths)

        self.b.peerd.kill()
        self.assertEqual(fetch_some(), 3)
        self.b.peerd.start().wait_to_know("A", [self.origin.url + paths[0]])
        self.wait_for_sharing(paths)

        self.a.process.freeze()
        self.assertEqual(fetch_some(), 3)
        self.a.process.kill()
        self.assertEqual(fetch_some(), 3)
        wait_for_requests(self.b, 6)
