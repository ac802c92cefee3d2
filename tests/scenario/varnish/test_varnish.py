"""Stock Varnishes with their peerds. Whatever fails, each client gets the right 200."""
import concurrent.futures
import threading
import time
import unittest

from lab.core import Lab, wait_until
from lab.mesh import PolicyOrigin, claim, learn
from lab.squid import start_mesh
from lab.varnish import ID_HEADER, Varnish

# What real sites do: each line would go wrong if it ran twice, or not at all.
SITE_VCL = """
sub vcl_recv {
    if (req.method == "BAN") { ban("req.url == " + req.url); return (synth(200)); }
    if (req.method == "SOFT") { return (hash); }
    if (req.http.Refresh) { set req.hash_always_miss = true; }
    if (req.url == "/young") { set req.ttl = 1s; }
    if (req.url ~ "^/app/") { set req.url = "/v2" + req.url; set req.grace = 1h; }
    if (req.url ~ "^/pipe/") { return (pipe); }
    if (req.http.Authorization) { return (hash); }
}
sub vcl_hash { if (req.http.Device) { hash_data(req.http.Device); } }
sub vcl_hit { if (req.method == "SOFT") { purge.soft(0s, 0s, 60s); return (synth(200)); } }
sub vcl_backend_fetch { set bereq.http.Secret = "try " + bereq.retries; }
sub vcl_backend_response {
    set beresp.http.Tag = bereq.url;
    set beresp.http.Trail = beresp.http.Trail + "fetched;";
    if (bereq.url ~ "^/brief/") { set beresp.ttl = 6s; set beresp.grace = 0s; }
    if (bereq.url ~ "^/forced/") { set beresp.ttl = 1h; return (deliver); }
}
sub vcl_deliver {
    unset resp.http.Tag;
    set resp.http.Trail = resp.http.Trail + "delivered;";
}
"""


class Pair(unittest.TestCase):
    """One pair serves all of these, each with URLs of its own."""

    @classmethod
    def setUpClass(cls):
        cls.lab = Lab()
        cls.addClassCleanup(cls.lab.close)
        cls.origin = PolicyOrigin(cls.lab)
        cls.a, cls.b = (Varnish(cls.lab, name, cls.origin, "--budget", 200, "--idle-rate", 4000,
                                vcl="import purge;" + SITE_VCL) for name in "AB")
        cls.b.parameters.append("ban_lurker_age=0")
        start_mesh([cls.a, cls.b])

    def url(self, path):
        return self.origin.url + path

    def fetch(self, node, paths, headers=None):
        return self.origin.cost(node, paths, headers)

    def warm(self, *paths, headers=None):
        self.assertEqual(self.fetch(self.a, paths, headers), len(paths))
        learn(self.a, self.b, [self.url(path) for path in paths])
        return paths

    def claim(self, node, asker, *paths):
        claim(node, asker, [self.url(path) for path in paths])

    def settle(self, node):
        """Waits until all that the node did so far has reached its peerd."""
        marker = f"/settle/{self.origin.total()}"
        self.fetch(node, [marker])
        learn(node, self.a if node is self.b else self.b, [self.url(marker)])

    def test_misses_come_from_the_sibling(self):
        paths = self.warm(*(f"/shared/{i}?q=a%20b%2525&x=[~'|]" for i in range(200)))
        self.settle(self.b)
        before = self.b.peerd.sibling("A")["hits"]
        self.assertEqual(self.fetch(self.b, paths), 0)
        wait_until(lambda: self.b.peerd.sibling("A")["hits"] >= before + 200, "the outcomes")
        learn(self.b, self.a, [self.url(path) for path in paths])

    def test_a_client_cannot_tell_a_copy_from_the_original(self):
        self.origin.gzip = True
        self.addCleanup(setattr, self.origin, "gzip", False)
        body = self.origin.body("/v2/app/x")
        self.assertEqual(self.a.get(self.url("/app/x")), (200, body))
        learn(self.a, self.b, [self.url("/v2/app/x")])
        seen = []
        for node in (self.b, self.a):
            self.assertEqual(node.get(self.url("/app/x")), (200, body))
            seen.append(sorted((name, value) if name not in ("Age", ID_HEADER) else (name, "")
                               for name, value in node.headers.items()))
        self.assertEqual(seen[0], seen[1])
        self.assertIn(("Trail", "fetched;delivered;"), seen[0])
        self.assertEqual(self.origin.fetches["/v2/app/x"], 1)

    def test_after_a_false_hit_the_origin_sees_an_ordinary_request(self):
        self.claim(self.a, self.b, "/false")
        before = self.b.peerd.sibling("A")["false_hits"]
        seen = []
        for path in ("/false", "/never-claimed"):
            self.assertEqual(self.fetch(self.b, [path], {"Pragma": "x", "Peerd-Copy": "y"}), 1)
            seen.append(sorted(item if item[0] != ID_HEADER else (ID_HEADER, "")
                               for item in self.origin.requests[path].items()))
        self.assertEqual(seen[0], seen[1])
        self.assertIn(("Secret", "try 0"), seen[0])
        wait_until(lambda: self.b.peerd.sibling("A")["false_hits"] > before, "the outcome")

    def test_a_clients_headers_do_not_steer(self):
        headers = {"Cache-Control": "only-if-cached", "Pragma": "no-cache", "Peerd-Copy": "0",
                   "Connection": "Peerd-Copy"}
        self.assertEqual(self.fetch(self.b, self.warm("/steer/shared"), headers), 0)
        self.assertEqual(self.b.headers["Trail"], "fetched;delivered;")
        self.assertEqual(self.fetch(self.b, ["/steer/absent"], headers), 1)

    def test_the_siblings_port_gives_what_is_cached_and_no_more(self):
        path, = self.warm("/port")
        before = self.origin.total()
        self.assertEqual(self.a.probe(self.url(path)), (200, self.origin.body(path)))
        self.assertIsNone(self.a.headers["Tag"])
        self.assertGreater(int(self.a.headers["Age"]), 0)
        self.assertLessEqual(int(self.a.headers["Age"]) + int(self.a.headers["X-Accel-Expires"]),
                             86400)
        for target, options in [
                ("/port/absent", {}), ("/pipe/x", {}), (path, {"method": "PURGE"}),
                (path, {"method": "POST"}), (path, {"headers": {"Cookie": "a=b"}}),
                (path, {"headers": {"Refresh": "1"}}),
                (path, {"headers": {"X-Forwarded-Proto": "https"}}),
                (path, {"headers": {"Connection": "Peerd-Copy", "Peerd-Copy": "0" * 64}})]:
            self.assertEqual(self.a.probe(self.url(target), **options), (504, b""), options)
        self.assertEqual(self.a.probe(self.url(path), source=self.lab.new_host())[0], 403)
        self.assertEqual(self.a.probe(self.url(path), {"Peerd-Copy": "0"})[0], 200)
        self.assertIsNone(self.a.headers["Tag"])
        self.assertEqual(self.origin.total(), before)

    def test_variants_and_the_sites_own_hash_are_kept_apart(self):
        for path, header in (("/vary?vary=Language", "Language"), ("/hashed", "Device")):
            self.assertEqual(self.fetch(self.a, [path], {header: "one"}), 1)
            self.warm(f"/after/{header}")  # the hash is in the name, so only the order tells
            self.assertEqual(self.fetch(self.b, [path], {header: "two"}), 1)
            self.assertEqual(self.fetch(self.b, [path], {header: "one"}), 0)

    def test_other_kinds_of_proxy_get_only_what_is_public(self):
        cases = [(f"/{place}/p?{query}", None) for place in ("plain", "forced")
                 for query in ("cc=private,max-age=60", "cc=no-store", "cookie=1")]
        cases += [("/mine", {"Authorization": "Basic eDp5"}), ("/hashed", {"Device": "phone"})]
        for path, headers in cases:
            self.assertEqual(self.fetch(self.a, [path], headers), 1)
            self.assertEqual(self.a.probe(self.url(path), headers)[0], 504, path)

    def test_a_range_comes_from_the_sibling_or_costs_one_fetch(self):
        self.warm("/range/held")
        self.claim(self.a, self.b, "/range/false")
        self.claim(self.b, self.a, "/range/false")
        for path in ("/range/held", "/range/false"):
            self.assertEqual(self.b.get(self.url(path), {"Range": "bytes=10-19"}),
                             (206, self.origin.body(path)[10:20]))
            self.assertEqual(self.origin.fetches[path], 1)

    def test_two_nodes_that_select_each_other_miss_at_once(self):
        self.claim(self.a, self.b, "/both")
        self.claim(self.b, self.a, "/both")
        # The origin answers neither until both have come, so neither may wait for the other.
        self.origin.gates["/both"] = threading.Barrier(2)
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            answers = list(pool.map(lambda node: node.get_apart(self.url("/both")),
                                    [self.a, self.b] * 4))
        self.assertEqual(answers, [(200, self.origin.body("/both"))] * 8)
        self.assertEqual(self.origin.fetches["/both"], 2)

    def test_a_copy_ends_when_its_original_does(self):
        paths = self.warm("/brief/by-vcl", "/short?cc=max-age=6,stale-while-revalidate=0")
        cached_at = time.monotonic()
        time.sleep(1.5)
        self.assertEqual(self.fetch(self.b, paths), 0)
        self.a.get(self.url("/app/graced?cc=max-age=1"))
        time.sleep(max(1.1, cached_at + 6.05 - time.monotonic()))
        self.assertEqual(self.a.probe(self.url("/app/graced?cc=max-age=1"))[0], 504)
        self.assertEqual(self.origin.fetches["/v2/app/graced?cc=max-age=1"], 1)
        self.assertEqual(self.fetch(self.b, paths), 2)

    def test_purges_and_bans_stay_purged(self):
        for method in ("PURGE", "BAN", "SOFT"):
            paths = self.warm(*(f"/{method}/{i}" for i in range(10)))
            self.assertEqual(self.fetch(self.b, paths), 0)
            for path in paths:  # with no pause in which peerd could be told
                self.assertEqual(self.b.get(self.url(path), method=method)[0], 200)
                self.assertEqual(self.fetch(self.b, [path]), 1, method)

        never_held, refreshed, by_digestctl = self.warm("/elsewhere", "/refreshed", "/digestctl")
        self.b.get(self.url(never_held), method="PURGE")
        self.b.peerd.ctl("purge", self.url(by_digestctl))
        self.settle(self.b)
        self.assertEqual(self.fetch(self.b, [never_held, by_digestctl]), 2)
        self.assertEqual(self.fetch(self.b, [refreshed], {"Refresh": "1"}), 1)
        self.assertEqual(self.fetch(self.b, self.warm("/young")), 1)

    def test_a_ban_by_the_lurker_finds_a_copy_by_its_tag(self):
        path, = self.warm("/lurked")
        self.assertEqual(self.fetch(self.b, [path]), 0)
        self.b.admin("ban", "obj.http.Tag", "==", path)
        self.b.admin("ban", "obj.status", "==", "999")
        wait_until(lambda: "Tag" not in self.b.admin("ban.list"), "the lurker", 90)
        self.assertEqual(self.fetch(self.b, [path]), 1)
