"""Sites with Squid's shipped lines and some of their own. Stock ICP is the control for sharing."""
import json
import re
import socket
import time
import unittest

from lab.core import Lab, LabTest, wait_until
from lab.mesh import claim
from lab.peerd import Peerd
from lab.servers import Origin
from lab.squid.origin import HeaderOrigin
from lab.squid.site import STORE_ID, Site
from lab.varied import VariedOrigin

COUNT = 20

PATTERNS = r"""
refresh_pattern -i \.deb$ \
    129600 100% 129600
refresh_pattern \.tar$ 60 20% 600 override-expire ignore-no-store
"""

PARTS = {"0-99": slice(100), "0-": slice(None), "100-199": slice(100, 200),
         "4096-": slice(4096, None), "4096-4100": slice(4096, 4101), "-50": slice(-50, None),
         "-9900": slice(-9900, None)}


class PackageOrigin(HeaderOrigin):
    def body(self, path):
        return super().body(path.replace("/mirror2/", "/mirror1/"))

    def respond(self, request):
        status, headers, body = super().respond(request)
        if request.path.lower().endswith(".deb"):
            del headers["Cache-Control"], headers["Last-Modified"]
        if request.path.endswith(".tar"):
            headers["Cache-Control"] = "no-store, max-age=0"
        if request.path.startswith("/missing"):
            status = 404
        if request.path.startswith("/honoured") and request.headers["Range"]:
            part = range(len(body))[PARTS[request.headers["Range"].removeprefix("bytes=")]]
            headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{len(body)}"
            status, body = 206, body[part.start:part.stop]
        return status, headers, body


def paths(pattern):
    return [pattern.format(i) for i in range(COUNT)]


def findings(squid):
    return json.loads(squid.peerd.ctl("doctor", "--json", expect=None).stdout)


class Sharing(unittest.TestCase):
    """Each scenario costs the origin no more than it does under stock ICP."""

    store = "ufs"

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.origin = PackageOrigin(lab, body_bytes=10000)
        (lab.dir / "store-id").write_text(STORE_ID)
        (lab.dir / "store-id").chmod(0o755)
        (lab.dir / "site.d").mkdir()
        (lab.dir / "site.d/patterns.conf").write_text(PATTERNS, newline="\r\n")
        extra = f"store_id_program {lab.dir}/store-id\ninclude {lab.dir}/site.d/*.conf\n"
        cls.ours, cls.stock = (Site(lab, cls.origin, peering, store=cls.store, extra=extra)
                               for peering in ("peerd", "icp"))

    def assert_shares_all(self, scenario):
        self.assertEqual({"ours": scenario(self.ours), "stock": scenario(self.stock)},
                         {"ours": 0, "stock": 0})

    def test_the_sites_refresh_patterns_count(self):
        for pattern in "/pool/{}.DEB", "/pool/{}.tar":
            self.assert_shares_all(lambda site: site.cost(site.b, site.warm(paths(pattern))))

    def test_mirrors_share_one_store_id(self):
        def scenario(site):
            site.cost(site.a, paths("/mirror1/{}.deb") + paths("/mirror1/{}.rpm"))
            site.warm(paths("/after-the-mirrors/{}"))  # one alone could be a false positive
            return site.cost(site.b, paths("/mirror2/{}.deb") + paths("/mirror2/{}.rpm"))
        self.assert_shares_all(scenario)

    def test_a_range_comes_from_a_whole_copy(self):
        def scenario(site):
            wanted = site.warm(paths(f"/range/{first}/{{}}"))
            before = self.origin.total()
            for path in wanted:
                self.assertEqual(site.b.get(self.origin.url + path, {"Range": f"bytes={first}-"}),
                                 (206, self.origin.body(path)[first:]))
            return self.origin.total() - before
        for first in [0] + [100, 4096] * (self.ours.a.major_version() >= 6):
            self.assert_shares_all(scenario)

    def test_a_range_that_the_sibling_refuses_and_the_origin_ignores_is_whole(self):
        site = self.ours
        path = self.origin.path("refused-range", Vary="Accept-Language")
        site.warm([path], {"Accept-Language": "en"})
        specs = "0-99", "-50", "4096-", "0-4, 5000-5004", "1-", "100-199", "3000-", "5000-,9-20"
        for spec in specs:
            headers = {"Range": f"bytes={spec}", "Accept-Language": spec}
            self.assertEqual(site.cost(site.b, [path], headers), 1)
        site.catch_up(site.b)
        tried = re.findall("refused-range.*notes=tried", site.b.read("requests.log"))
        self.assertEqual(len(tried), len(specs) if site.b.major_version() >= 6 else 1)

    def test_a_range_that_the_sibling_refuses_comes_from_the_origin(self):
        path = self.origin.path("honoured", Vary="Accept-Language")
        self.ours.warm([path], {"Accept-Language": "en"})
        for spec, part in PARTS.items():
            headers = {"Range": f"bytes={spec}", "Accept-Language": spec}
            self.assertEqual(self.ours.b.get(self.origin.url + path, headers),
                             (206, self.origin.body(path)[part]), spec)

    def test_a_url_with_a_query_is_shared_under_the_shipped_patterns(self):
        site = self.ours
        wanted = site.warm(paths("/query?n={}"))
        self.assertEqual(site.cost(site.b, wanted), 0)
        self.assertEqual(site.cost(site.b, wanted, {"Cache-Control": "max-stale=5, a=b"}), 0)
        self.assertEqual(site.cost(site.b, wanted, {"Cache-Control": "a, min-fresh=999999"}), COUNT)

    def test_a_variant_that_the_sibling_lacks_is_kept_and_the_others_stay_shared(self):
        site = self.ours
        path = self.origin.path("varies", Vary="Accept-Encoding, Accept-Language")
        english, french = {"Accept-Language": "en"}, {"Accept-Language": "fr"}
        site.warm([path], english)
        self.assertEqual(site.cost(site.b, [path], french), 1)
        site.catch_up(site.a)
        site.catch_up(site.b)
        self.assertEqual(site.cost(site.b, [path], english), 0)
        self.assertEqual(site.cost(site.b, [path] * 5, french | {"User-Agent": "other"}), 1)
        site.warm(paths("/after-the-variant/{}"))  # one alone could be a false positive
        self.assertEqual(site.cost(site.b, [path], english), 0)
        self.assertEqual(site.b.peerd.status()["purges"], 0)

    def test_a_false_hit_on_a_url_with_vary_is_no_purge(self):
        site = self.ours
        wanted = [self.origin.path(f"false{i}", Vary="Accept-Encoding") for i in range(COUNT)]
        urls = [self.origin.url + path for path in wanted]
        site.a.peerd.cache(urls)
        site.learn(urls)
        self.assertEqual(site.cost(site.b, wanted * 2), COUNT)
        site.catch_up(site.b)
        self.assertEqual(site.b.peerd.status()["purges"], 0)

    def test_a_siblings_copy_has_the_origins_headers_and_none_of_its_own(self):
        site = self.ours
        plain, = site.warm(["/headers"])
        self.assertEqual(site.cost(site.b, [plain]), 0)
        self.assertNotIn(site.a.name, str(site.b.response.headers))

        theirs = {"Cache_Status": "cdn; hit", "X_Cache": "Hit from cdn", "Age": "3000"}
        from_cdn, = site.warm([self.origin.path("cdn", **theirs)])
        self.assertEqual(site.cost(site.b, [from_cdn]), 0)
        got = site.b.response.headers
        self.assertEqual([got["Cache-Status"], got["X-Cache"]], ["cdn; hit", "Hit from cdn"])
        self.assertNotIn(site.a.name, str(got.get_all("Cache-Status")))
        self.assertGreaterEqual(int(got["Age"]), 3000)

    def test_no_client_reaches_a_peerd_through_squid(self):
        squid = self.ours.a
        for peerd in squid.peerd, self.ours.b.peerd:
            for route in "/v1/digest", "/v1/status", "/squid-internal-periodic/store_digest":
                self.assertEqual(squid.get(peerd.url + route)[0], 403)
                self.assertIn("ERR_ACCESS_DENIED", squid.response.headers["X-Squid-Error"])
            self.assertEqual(squid.get(f"{peerd.host}:{peerd.port}", method="CONNECT")[0], 403)
            squid.hang_up()

    def test_our_lines_put_no_warning_in_cache_log(self):
        site = self.ours
        socket.create_connection((site.a.host, site.a.port)).close()
        with socket.create_connection((site.a.host, site.a.port)) as client:
            client.sendall(b"nonsense\r\n\r\n")
            client.recv(1)
        site.cost(site.b, site.warm(["/quiet"]))
        for squid in site.squids:
            self.assertNotRegex(squid.read("cache.log"), "WARNING.*(?i:acl|peerd)")
            self.assertEqual(squid.feed_status()["access_log"]["bad_lines"], 0)


class SharingFromMemory(Sharing):
    store = "memory"


class Faults(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = PackageOrigin(self.lab)

    def test_a_reconfigure_at_either_end_changes_nothing(self):
        site = Site(self.lab, self.origin, "peerd", store="memory")
        wanted = site.warm(paths("/before/{}"))
        for squid in site.b, site.a, site.b:
            self.assertEqual(site.cost(site.b, wanted), 0)
            squid.reconfigure()
            squid.probe_peers(1)
        self.assertEqual(site.cost(site.b, wanted), 0)

        site.cost(site.b, paths("/direct/{}"))
        self.assertLess(len(set(self.origin.clients[-COUNT:])), COUNT / 2, "origins keep alive")

    def test_a_range_that_a_sibling_would_ignore_is_not_garbled(self):
        origin, ranged = VariedOrigin(self.lab), {"Range": "bytes=10-99"}
        site = Site(self.lab, origin, "peerd", extra="cache_mem 0")
        for resource, headers in (("plain", ranged | {"If-Range": '"v0"'}),
                                  ("plain", {"Range": "bytes=50-99,10-19"}),
                                  ("plain", {"Range": "bytes=9000-9009"}),
                                  ("chunked", ranged), ("301", ranged), ("410", ranged)):
            url = f"{origin.url}/{resource}/5000/{time.monotonic_ns()}"
            whole = site.a.get(url)
            claim(site.a, site.b, [url])
            with self.subTest(resource, **headers):
                self.assertIn(site.b.get(url, headers), [whole, (206, whole[1][10:100])])

    def test_a_siblings_404_or_large_error_page_stays_there(self):
        pages = self.lab.new_dir("pages")
        for name in "ERR_ONLY_IF_CACHED_MISS", "ERR_ACCESS_DENIED":
            (pages / name).write_text("<p>Our logo</p>\n" * 5000)
        site = Site(self.lab, self.origin, "peerd", store="memory",
                    extra=f"error_directory {pages}\nnegative_ttl 1 hour")
        varies, = site.warm([self.origin.path("v", Vary="Accept")], {"Accept": "a/a"})
        self.assertEqual(site.cost(site.b, [varies], {"Accept": "b/b"}), 1)

        missing = self.origin.url + "/missing"
        self.assertEqual(site.a.get(missing)[0], 404)
        site.catch_up(site.a)
        site.a.peerd.cache([missing])
        site.learn([missing])
        self.origin.respond = lambda request: Origin.respond(self.origin, request)
        self.assertEqual(site.cost(site.b, ["/missing"]), 1)
        site.catch_up(site.b)
        reasons = site.b.feed_status()["not_fetched"]["reasons"]
        self.assertEqual([reasons[name]["count"] for name in ("variant", "refused")], [1, 1])

    def test_what_ssl_bump_decrypts_is_not_advertised(self):
        """Debian's squid cannot bump, so these are the lines that squid-openssl logs."""
        log = self.lab.dir / "access.log"
        peerd = Peerd(self.lab, "A", "--squid-access-log", log).start()
        line = ('{0}.000 ::1 GET TCP_MISS 200 {1} ::1 - 1 900 - {2} - - h 300 - - - - "-" "-" "-" '
                '"max-age=999" id=- notes={3}\n')
        now = int(time.time())
        log.write_text("".join(line.format(now, "HIER_DIRECT", url, "bumped")
                               for url in paths("https://h/{}"))
                       + line.format(now, "HIER_DIRECT", "http://h/", "-"))
        wait_until(lambda: peerd.status()["requests"] == COUNT + 1, "the log")
        status = peerd.status()
        self.assertEqual(status["objects"], 1)
        self.assertEqual(status["feeds"]["squid"]["not_advertised"]["reasons"]["ssl_bump"]["count"],
                         COUNT)
        self.assertEqual(json.loads(peerd.ctl("why", "--json", "https://h/0", expect=None).stdout)
                         ["reason"], "ssl_bump")

    def test_the_doctor_follows_the_sites_configuration(self):
        site = Site(self.lab, self.origin, "peerd", store="memory")
        squid = site.a

        def finding(check):
            return next((f for f in findings(squid) if f["check"] == f"Squid's {check}"), None)
        self.assertIn("900 s", finding("read_timeout")["detail"])
        self.assertIsNone(finding("peers"))

        config, squid.config = squid.config, squid.config + "read_timeout 0.5 minutes\n"
        squid.configure()
        wait_until(lambda: not finding("read_timeout"), "the new timeout")

        squid.config = "always_direct allow all\n" + config
        squid.configure()
        wait_until(lambda: "squid.conf:1: always_direct" in finding("configuration")["detail"],
                   "the rule that comes before ours")

        squid.config = "\n\nrefresh_pattern . soon 20% 9\n" + config
        squid.configure()
        wait_until(lambda: not finding("configuration")["ok"], "the error")
        self.assertIn('squid.conf:3: refresh_pattern\'s minimum is "soon"',
                      finding("configuration")["detail"])

        squid.config = config
        squid.configure()
        squid.peerd.stop()
        squid.peerd.start("--sibling", f"new=http://{self.lab.new_host()}:9")
        self.assertIn("no cache_peer for new", wait_until(lambda: finding("peers"), "it")["detail"])
