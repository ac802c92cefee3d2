"""Two stock nginxes with their peerds. Whatever fails, each client gets the right 200."""
import concurrent.futures
import email.utils
import re
import threading
import time

from lab.core import wait_until
from lab.nginx import AS_NGINX, Nginx, NginxTest, Site
from lab.peerd import Peerd
from lab.servers import Scripted


class Sharing(NginxTest):
    def test_misses_come_from_the_sibling_and_hits_ask_nobody(self):
        self.start(workers=2)
        paths = self.warm("shared", 200)
        self.assertEqual(self.fetch(self.b, paths), 0)
        self.b.wait_for_objects(200)
        self.assertEqual(self.fetch(self.b, paths), 0)
        wait_until(lambda: self.b.peerd.status()["requests"] == 400, "peerd to read the log")
        self.assertEqual(self.b.peerd.sibling("A")["hits"], 200)
        self.assertEqual(self.b.feed_status()["routes"]["asked"], 200)
        self.assertEqual(self.b.feed_status()["access_log"]["bad_lines"], 0)
        self.assertEqual(self.a.read("error.log") + self.b.read("error.log"), "")

    def test_the_siblings_port_gives_siblings_what_is_cached_and_no_more(self):
        self.start()
        (url,) = self.urls(paths := self.warm("port", 1))
        for absolute in (False, True):
            response = self.a.probe(url, source=self.b.host, absolute=absolute)
            self.assertEqual((response.status, response.body), (200, self.origin.body(paths[0])))
            self.assertLess(int(response.headers["Age"]), 600)
            self.assertEqual("X-Accel-Expires" in response.headers, not absolute)
            for path in ("/absent", "/.peerd-vouch"):
                response = self.a.probe(self.origin.url + path, absolute=absolute)
                self.assertEqual(response.status, 504)
        self.assertEqual(self.a.probe(url, {"X-Forwarded-Proto": "https"}).status, 504)
        self.assertEqual(self.a.probe(url, method="DELETE").status, 504)
        self.assertEqual(self.a.probe(url, {"Peerd-Client": self.b.host},
                                      source=self.lab.new_host()).status, 403)
        self.assertEqual(self.b.probe(url).status, 504)  # though it knows who has it
        self.assertEqual(self.origin.total(), 1)

    def test_ranges_and_simultaneous_misses_make_no_loop(self):
        self.start(location_lines="proxy_cache_lock on; proxy_force_ranges on;")
        (path,) = self.warm("range", 1)
        part = {"Range": "bytes=10-19"}
        self.assertEqual(self.b.get(self.origin.url + path, part),
                         (206, self.origin.body(path)[10:20]))
        self.assertEqual(self.fetch(self.b, [path]), 0)
        self.assertEqual(self.origin.total(), 1)

        # Each believes that the other has it, and neither gets it until both have asked.
        (url,) = self.urls(self.claim(["/both"]))
        self.b.peerd.cache([url])
        self.a.peerd.wait_to_know("B", [url])
        both, respond = threading.Barrier(2, timeout=8), self.origin.respond
        self.origin.respond = lambda request: (both.wait(), respond(request))[1]
        with concurrent.futures.ThreadPoolExecutor() as pool:
            answers = list(pool.map(lambda node: node.get(url, part), (self.a, self.b)))
        self.assertEqual(answers, 2 * [(206, self.origin.body("/both")[10:20])])
        self.assertEqual(self.origin.fetches["/both"], 2)

    def test_nothing_private_is_shared_even_by_a_site_that_caches_it(self):
        self.start(server_lines="proxy_ignore_headers Cache-Control Set-Cookie;"
                                "proxy_cache_valid any 1h;")
        self.origin.headers = {"/private": {"Cache-Control": "max-age=60, Private"},
                               "/no-store": {"Cache-Control": "no-store"},
                               "/cookie": {"Set-Cookie": "session=1"}}
        paths = list(self.origin.headers)
        self.assertEqual(self.fetch(self.a, paths), 3)
        self.warm("public", 1)
        self.assertEqual(self.fetch(self.a, paths), 0)
        self.assertEqual(self.a.peerd.status()["objects"], 1)
        self.assertEqual(self.fetch(self.b, self.claim(paths)), 3)

    def test_each_variant_comes_with_its_own_lifetime(self):
        self.start()
        url = self.origin.url + "/vary"
        lifetimes = {"en": 1000, "de,  fr": 5000}
        for language, lifetime in lifetimes.items():
            self.origin.headers["/vary"] = {"Vary": "Accept-Language",
                                            "Cache-Control": f"max-age={lifetime}"}
            self.a.get(url, {"Accept-Language": language})
            self.a.shared_copy(url, {"Accept-Language": language})
        self.b.peerd.wait_to_know("A", [url])
        for language, lifetime in lifetimes.items():
            left = self.a.probe(url, {"Accept-Language": language}).headers["X-Accel-Expires"]
            self.assertIn(int(left), range(lifetime - 300, lifetime + 1))
        for language, fetches in (("de,  fr", 2), ("en", 2), ("it", 3)):
            self.assertEqual(self.b.get(url, {"Accept-Language": language}),
                             (200, self.origin.body("/vary") + language.encode()))
            self.assertEqual(self.origin.total(), fetches)

        self.a.file_of(url).unlink()  # nginx finds the other variants through this one
        self.a.wait_for_objects(0)

    def test_passing_between_siblings_gains_no_lifetime(self):
        self.start(server_lines="proxy_cache_valid 200 1h; proxy_cache_revalidate on;")
        self.origin.headers = {"/short": {"Cache-Control": "max-age=5"},
                               "/unstated": {"Cache-Control": None},
                               "/aged": {"Cache-Control": "max-age=3600", "Age": 3000}}
        paths = self.warm_paths(list(self.origin.headers))
        expired = time.monotonic() + 6  # nginx counts whole seconds
        time.sleep(2)
        self.assertEqual(self.fetch(self.b, paths[1:]), 0)
        self.fetch(self.b, paths[:1])
        self.b.peerd.wait_to_know("A", self.urls(paths[1:]))
        for url, limit in zip(self.urls(paths[1:]), (3598, 598)):
            left = self.b.shared_copy(url, AS_NGINX).headers["X-Accel-Expires"]
            self.assertIn(int(left), range(300, limit + 1))
        aged = self.b.probe(self.origin.url + "/aged", AS_NGINX)
        self.assertGreaterEqual(int(aged.headers["Age"]), 3002)

        if self.origin.fetches["/short"] == 1:  # else the machine stalled, and B has a later copy
            time.sleep(max(0, expired - time.monotonic()))
            self.origin.bodies["/short"] = b"new"
            self.a.wait_for_objects(2)
            self.assertEqual(self.fetch(self.b, self.claim(["/short"])), 1)


class Faults(NginxTest):
    def test_a_frozen_or_killed_peerd_costs_only_hints(self):
        self.start(server_lines="proxy_cache_valid any 1h; proxy_cache_use_stale error timeout;")
        paths = iter(self.warm("hints", 12))
        for node in (self.b, self.a):
            node.peerd.process.freeze()
            self.assertEqual(self.fetch(self.b, [next(paths), next(paths)]), 2)
            node.peerd.process.thaw()
            self.b.peerd.wait_for_siblings()
            node.peerd.kill()
            self.assertEqual(self.fetch(self.b, [next(paths), next(paths)]), 2)
            node.peerd.start()
            self.b.peerd.wait_for_siblings()
        rest = list(paths)
        self.b.peerd.wait_to_know("A", self.urls(rest))
        self.assertEqual(self.fetch(self.b, rest), 0)

    def test_a_false_hit_or_a_frozen_or_dead_sibling_costs_one_fetch(self):
        self.start(server_lines="proxy_cache_valid any 1h;")
        paths = self.warm("sibling", 23)
        self.assertEqual(self.fetch(self.b, paths[:20]), 0)  # so that A stays worth asking
        self.assertEqual(self.fetch(self.b, self.claim(["/false/1", "/false/2"])), 2)
        self.assertEqual(self.b.read("error.log"), "")
        self.a.process.freeze()
        self.assertEqual(self.fetch(self.b, paths[20:21]), 1)
        self.a.process.kill()
        self.assertEqual(self.fetch(self.b, paths[21:]), 2)
        self.assertEqual(self.b.peerd.sibling("A")["false_hits"], 5)

    def test_only_a_whole_fresh_public_200_is_taken_from_a_sibling(self):
        self.origin = Site(self.lab)
        proxy, peerd = Scripted(self.lab), Peerd(self.lab, "A", "--idle-rate", 10000).start()
        node = Nginx(self.lab, "B", "--sibling", f"A={peerd.url},proxy={proxy.host}:{proxy.port}",
                     origin=self.origin, server_lines="proxy_cache_valid any 1h;")
        node.peerd.start()
        node.start()

        def ask(path, head, body="theirs"):
            proxy.response = f"HTTP/1.1 {head}\r\n\r\n{body}".encode()
            peerd.cache(self.urls([path]))
            node.peerd.wait_to_know("A", self.urls([path]))
            node.peerd.feed(20 * ["outcome A hit"])
            return node.request(self.origin.url + path)

        ok, fresh = "200 OK\r\nContent-Length: 6\r\n", "Cache-Control: max-age=900"
        for i, head in enumerate([
                f"200 OK\r\nContent-Length: 99\r\n{fresh}",
                f"200 OK\r\nTransfer-Encoding: chunked\r\n{fresh}",
                f"{ok}{fresh}\r\nAge: 900", f"{ok}{fresh}\r\nCache-Control: private",
                f"{ok}{fresh}\r\nSet-Cookie: a=b", f"{ok}Expires: 0", f"{ok}X-Lifetime: unstated",
                f"404 Not Found\r\n{fresh}", f"302 Found\r\nLocation: /x\r\n{fresh}",
                f"206 Partial Content\r\n{fresh}", f"418 Teapot\r\n{fresh}", "nonsense"]):
            with self.subTest(head):
                asked, response = len(proxy.requests), ask(f"/bad/{i}", head)
                self.assertEqual((response.status, response.body),
                                 (200, self.origin.body(f"/bad/{i}")))
                self.assertEqual(len(proxy.requests), asked + 1)
                self.assertEqual(self.origin.fetches[f"/bad/{i}"], 1)

        # As Squid and Varnish answer: with an Age, which nginx alone would take no notice of.
        now = time.time()
        dates = (f"Date: {email.utils.formatdate(now - 800, usegmt=True)}\r\n"
                 f"Expires: {email.utils.formatdate(now + 100, usegmt=True)}")
        for i, lifetime in enumerate((fresh, dates)):
            response = ask(f"/good/{i}", f"{ok}{lifetime}\r\nAge: 800\r\nVia: 1.1 a\r\n"
                                         "X-Cache: HIT\r\nX-Accel-Redirect: /elsewhere")
            self.assertEqual(response.body, b"theirs")
            self.assertEqual(response.headers["Age"], "800")
            self.assertFalse({"Via", "X-Cache"} & set(response.headers))
            copy = node.shared_copy(f"{self.origin.url}/good/{i}", AS_NGINX)
            self.assertIn(int(copy.headers["X-Accel-Expires"]), range(1, 100))
        self.assertIn("Cache-Control: only-if-cached", proxy.requests[-1])
        self.assertEqual(re.findall(r"Peerd-[\w-]+", proxy.requests[-1]), ["Peerd-Stored-Age"])
        wait_until(lambda: node.unshared("not_fetched") == {
            "no_lifetime": 3, "private": 2, "status": 3, "not_delivered": 4},
            "each failure to be counted by its reason")

    def test_a_large_object_is_streamed(self):
        self.start()
        self.origin.bodies["/large"] = bytes(range(250)) * 40001
        self.assertEqual(self.fetch(self.b, self.warm_paths(["/large"])), 0)
        self.assertEqual(list(self.b.dir.glob("cache-spool/*")), [])
        self.b.wait_for_objects(1)
