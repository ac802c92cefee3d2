"""Where a mesh of Squids could do worse than unpeered ones: access, stale copies and ages."""
import http.client
import time
import unittest

from lab.core import Lab, wait_until
from lab.recommended import as_set_up
from lab.squid.origin import HeaderOrigin
from lab.squid.site import Site

CONTROL_ADDRESS = "127.31.29.1"
IF_CACHED = {"Cache-Control": "only-if-cached"}


class FailingOrigin(HeaderOrigin):
    def __init__(self, lab):
        self.is_down = False
        self.heads = []
        super().__init__(lab)

    def respond(self, request):
        self.heads.append(request.headers)
        return (503, {}, b"down") if self.is_down else super().respond(request)


def get_from(source, squid, url, headers=None, method="GET"):
    connection = http.client.HTTPConnection(squid.host, squid.port, 10, (source, 0))
    try:
        connection.request(method, url, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


class Rule(unittest.TestCase):
    """Both Squids have one visible_hostname. One client is allowed, but no hits."""

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.origin, cls.auditor = FailingOrigin(lab), lab.new_host()

        def adjust(squid):
            as_set_up(squid)
            squid.config += "visible_hostname shared.test\n"
        cls.site = Site(lab, cls.origin, "peerd", adjust=adjust, extra=f"""
            acl auditor src {cls.auditor}
            http_access allow auditor
            send_hit deny auditor
            """)
        cls.a, cls.b = cls.site.squids
        cls.site.wait_for_leases()

    def test_nothing_that_our_lines_admit_is_forwarded(self):
        quoted = {"Cache-Control": 'x="a,only-if-cached,b"'}
        before = self.origin.total()
        for source in self.b.host, CONTROL_ADDRESS:
            for method in "GET", "POST":
                status, _ = get_from(source, self.a, self.origin.url + "/denied", quoted, method)
                self.assertEqual(status, 403, (source, method))
        self.assertEqual(self.origin.total(), before)

    def test_the_purgers_address_reads_nothing(self):
        url = self.origin.url + self.site.warm(["/read"])[0]
        self.assertEqual(get_from(CONTROL_ADDRESS, self.a, url, IF_CACHED)[0], 403)

    def test_a_client_that_is_denied_hits_gets_no_siblings_copy(self):
        path, = self.site.warm(["/audited"])
        self.origin.version += 1
        self.assertEqual(get_from(self.auditor, self.b, self.origin.url + path),
                         (200, self.origin.body(path)))

    def test_no_header_of_ours_reaches_an_origin_or_a_client(self):
        ours = {"X-Peerd-Asker": "squid,stores", "Peerd-Proof": "x", "Peerd-Want": "x"}
        aged = self.origin.path("aged", Age=5)
        self.assertEqual(self.site.cost(self.a, [aged], ours), 1)
        self.site.learn([self.origin.url + aged])
        for squid in self.a, self.b, self.b:
            self.assertEqual(self.site.cost(squid, [aged], ours), 0)
            self.assertNotIn("peerd-", str(squid.response.headers).lower())
        self.assertEqual([name for head in self.origin.heads for name in head
                          if "peerd" in name.lower()], [])
        self.assertNotIn("loop", self.a.read("cache.log"))

    def test_a_variant_that_no_sibling_has_costs_one_fetch(self):
        path = self.origin.path("varies", Vary="Accept-Language, Accept-Encoding")
        english, french = ({"Accept-Language": language} for language in ("en-GB, en", "fr"))
        self.site.warm([path], english)
        costs = [self.site.cost(squid, [path], headers) for squid, headers in
                 ((self.b, french), (self.b, french), (self.b, english), (self.a, french))]
        self.assertEqual(costs, [1, 0, 0, 0])

    def test_a_client_cannot_reach_a_siblings_port(self):
        before = self.b.read("access.log").count("/through")
        self.assertEqual(self.a.get(f"http://{self.b.host}:{self.b.port}/through")[0], 403)
        self.assertEqual(self.b.read("access.log").count("/through"), before)

    def test_a_siblings_copy_is_served_in_an_outage_and_its_age_does_not_outlast_it(self):
        path = self.origin.path("brief", Cache_Control="max-age=4,stale-if-error=600")
        url = self.origin.url + path
        self.site.cost(self.a, [path])
        time.sleep(1.1)
        self.assertEqual(self.site.cost(self.b, [path]), 0)
        self.assertGreater(int(self.b.response.headers["Age"]), 0)
        wait_until(lambda: not self.b.has(url), "the copy to expire")

        self.origin.is_down = True
        self.addCleanup(setattr, self.origin, "is_down", False)
        self.assertEqual(self.b.get(url), (200, self.origin.body(path)))
        self.origin.is_down = False
        self.assertEqual(self.site.cost(self.b, [path]), 1)
        self.assertIsNone(self.origin.heads[-1]["If-None-Match"])
        self.assertIsNone(self.b.response.headers["Age"])

        wait_until(lambda: not self.b.has(url), "its own copy to expire")
        self.site.cost(self.b, [path])
        self.assertIsNotNone(self.origin.heads[-1]["If-None-Match"])
