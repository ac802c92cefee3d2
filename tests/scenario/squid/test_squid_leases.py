"""Squids that fetch each object once between them, and what they keep of each other's."""
import concurrent.futures
import socket
import unittest

from lab.core import Lab, LabTest, wait_until
from lab.squid.site import Site, begin
from lab.squid.slow import LARGE_OBJECTS, SlowOrigin


class Waiting:
    """For a test with a `site` and an `origin`."""

    def ask(self, squid, path):
        """Gives a future of the status and body."""
        def get():
            with begin(squid, self.origin.url + path) as response:
                return response.status, response.read()
        pool = concurrent.futures.ThreadPoolExecutor(1)
        self.addCleanup(pool.shutdown, wait=False)
        return pool.submit(get)

    def hold(self, path):
        """A's fetch gets no headers until the origin is released."""
        self.origin.send_headers.clear()
        self.addCleanup(self.origin.release)
        request = self.ask(self.site.a, path)
        wait_until(lambda: self.origin.fetches[path], "A's fetch")
        return request

    def wait_behind(self, squid, path):
        request = self.ask(squid, path)
        wait_until(lambda: squid.peerd.status()["lease_pending"] or request.done(), "the wait")
        return request

    def assert_served(self, request, path):
        self.assertEqual(request.result(30), (200, self.origin.body(path)))

    def total(self, counter):
        return sum(squid.peerd.status()[counter] for squid in self.site.squids)


class Leases(Waiting, unittest.TestCase):
    """No wait may run out, so `collapse` is longer than the clients' patience."""

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.origin = SlowOrigin(lab, body_bytes=3000)
        cls.site = Site(lab, cls.origin, "peerd", "--collapse", 100, count=3,
                        extra=LARGE_OBJECTS + "collapsed_forwarding on\n")
        cls.site.wait_for_leases()

    def test_cold_urls_asked_of_every_node_are_fetched_once(self):
        for apart_ms in 0, 200:
            paths = [f"/cold/{apart_ms}/{i}" for i in range(50)]
            self.assertLessEqual(self.site.burst(paths, apart_ms / 1000), 53, apart_ms)

    def test_a_download_is_shared_from_its_first_byte(self):
        self.addCleanup(setattr, self.origin, "body_bytes", self.origin.body_bytes)
        self.origin.body_bytes = 3_000_000
        self.origin.send_rest.clear()
        self.addCleanup(self.origin.release)
        first = self.ask(self.site.a, "/large")
        wait_until(lambda: self.origin.fetches["/large"], "A's fetch")
        with begin(self.site.b, self.origin.url + "/large", timeout=30) as second:
            start = second.read(500_000)
            self.origin.release()
            self.assertEqual(start + second.read(), self.origin.body("/large"))
        self.assert_served(first, "/large")
        self.assertEqual(self.origin.fetches["/large"], 1)

    def test_an_uncacheable_url_makes_nobody_wait_a_second_time(self):
        paths = [self.origin.path(f"u{i}", Cache_Control="no-store") for i in range(5)]
        self.assertEqual(self.site.burst(paths), 15)
        for squid in self.site.squids:
            self.site.catch_up(squid)
        waits = self.total("lease_waits")
        self.assertEqual(self.site.burst(paths), 15)
        self.assertEqual(self.total("lease_waits"), waits)

    def test_after_an_origins_error_the_waiters_do_not_queue(self):
        self.origin.fails_first = True
        self.addCleanup(setattr, self.origin, "fails_first", False)
        first = self.hold("/fails")
        waiters = [self.wait_behind(squid, "/fails") for squid in self.site.squids[1:]]
        self.origin.release()
        self.assertEqual(first.result(30)[0], 503)
        for waiter in waiters:
            self.assert_served(waiter, "/fails")
        self.assertEqual(self.origin.fetches["/fails"], 3)

    def test_a_client_that_hangs_up_passes_the_fetch_on(self):
        self.origin.send_headers.clear()
        self.addCleanup(self.origin.release)
        a = self.site.a
        with socket.create_connection((a.host, a.port), 10, ("127.0.0.1", 0)) as client:
            client.sendall(f"GET {self.origin.url}/left HTTP/1.0\r\n\r\n".encode())
            wait_until(lambda: self.origin.fetches["/left"], "A's fetch")
            waiter = self.wait_behind(self.site.b, "/left")
        self.assert_served(waiter, "/left")

    def test_requests_that_no_sibling_could_answer_do_not_wait(self):
        stale = self.origin.path("stale", Cache_Control="max-age=0")
        self.site.cost(self.site.b, [stale])
        self.site.catch_up(self.site.b)
        self.origin.fetches[stale] = 0
        self.hold(stale)
        self.assertEqual(self.site.cost(self.site.b, [stale]), 1)
        self.site.catch_up(self.site.b)
        self.assertIn("TCP_REFRESH_UNMODIFIED", self.site.b.read("requests.log"))

        self.hold("/held")
        for headers in ({"Authorization": "x y"}, {"Pragma": "no-cache"}, {"Range": "bytes=0-"},
                        {"Cache-Control": "max-age=0"}):
            self.assertEqual(self.site.cost(self.site.b, ["/held"], headers), 1)
            self.site.b.get(self.origin.url + "/held", method="PURGE")


class Faults(Waiting, LabTest):
    def test_whatever_stops_the_client_gets_its_response(self):
        self.origin = SlowOrigin(self.lab, delay_s=0)
        self.site = site = Site(self.lab, self.origin, "peerd", "--collapse", 2, count=3,
                                store="memory")
        a, b, c = site.squids
        for name, process in (("origin", None), ("fetcher", a.process),
                              ("its-peerd", a.peerd.process), ("own-peerd", b.peerd.process)):
            site.wait_for_leases()
            self.hold(f"/{name}")
            waiter = self.wait_behind(b, f"/{name}")
            if process:
                process.freeze()
            self.assert_served(waiter, f"/{name}")
            if process:
                process.thaw()

        site.wait_for_leases()
        self.hold("/killed")
        waiter = self.wait_behind(b, "/killed")
        a.kill()
        a.peerd.kill()
        self.assert_served(waiter, "/killed")
        self.origin.release()

        c.peerd.process.freeze()
        before = b.peerd.status()["lease_reply_timeouts"]
        self.assertEqual(site.cost(b, [f"/owned/{i}" for i in range(40)]), 40)
        self.assertLessEqual(b.peerd.status()["lease_reply_timeouts"] - before, 3)


class Keep(LabTest):
    def test_the_rule_decides_how_often_an_object_crosses_the_link(self):
        origin = SlowOrigin(self.lab, delay_s=0)
        for rule, crossings in ("always", 1), ("hot", 3), ("never", 20):
            with self.subTest(rule), Lab() as lab:
                site = Site(lab, origin, "peerd", "--keep", rule)
                path, = site.warm([f"/{rule}"])
                site.b.peerd.feed(["add http://h/evicted", "del http://h/evicted"])  # it is full
                self.assertEqual(site.cost(site.b, [path] * 20), 0)
                site.catch_up(site.b)
                self.assertEqual(site.b.read("requests.log").count("SIBLING_HIT"), crossings)
                self.assertEqual(site.b.peerd.status()["objects"], int(rule != "never"))
