"""A purge at one Squid removes the object from the others."""
import shutil
import socket
import struct
import time
import unittest

from lab.core import Lab, LabTest, free_port, wait_until
from lab.recommended import as_set_up
from lab.squid.origin import HeaderOrigin
from lab.squid.site import STORE_ID, Site


class MirrorOrigin(HeaderOrigin):
    def body(self, path):
        return super().body(path.replace("/mirror2/", "/mirror1/"))


def allow_purge_at_a(squid):
    if squid.name != "peerd0":
        squid.config = squid.config.replace("acl PURGE method PURGE\n", "")
    else:
        squid.htcp_port = free_port(squid.host)
        squid.config += f"htcp_port {squid.htcp_port}\nhtcp_clr_access allow localhost\n"


class Purges(unittest.TestCase):
    """Clients may PURGE at A. B and C have no PURGE at all, as Squid ships."""

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.origin = MirrorOrigin(lab)
        (lab.dir / "store-id").write_text(STORE_ID)
        (lab.dir / "store-id").chmod(0o755)
        cls.site = Site(lab, cls.origin, "peerd", "--purge-siblings", "--collapse", 5, count=3,
                        extra=f"store_id_program {lab.dir}/store-id\n", adjust=allow_purge_at_a)
        cls.a, cls.b, cls.c = cls.site.squids
        cls.site.wait_for_leases()

    def fill(self, path, variants=({},)):
        """Gives every Squid its own copy."""
        for squid in self.site.squids:
            for headers in variants:
                self.site.cost(squid, [path], headers | {"Cache-Control": "no-cache"})
            self.site.catch_up(squid)

    def purge(self, path, squids=None):
        """Changes the object, purges it at A, and waits until the others have applied that."""
        self.origin.version += 1
        counts = {squid: self.evictions(squid) for squid in squids or (self.b, self.c)}
        self.assertIn(self.a.get(self.origin.url + path, method="PURGE")[0], (200, 404))
        for squid, before in counts.items():
            wait_until(lambda: self.evictions(squid) > before, "the purge to arrive")
        for squid in self.site.squids:
            wait_until(lambda: squid.feed_status()["purges"]["pending"] == 0, "its last step")

    def evictions(self, squid):
        return squid.read("requests.log").count(" PEERD-EVICT ")

    def test_the_new_copy_is_fetched_once_and_the_purge_does_not_return(self):
        self.fill("/plain?a=%20b")
        evictions = self.evictions(self.a)
        self.purge("/plain?a=%20b")
        costs = [self.site.cost(squid, ["/plain?a=%20b"]) for squid in (self.b, self.c, self.a)]
        self.assertEqual(costs, [1, 0, 0])
        self.assertEqual(self.evictions(self.a), evictions)

    def test_a_purge_at_a_node_that_lacks_the_object_reaches_its_holder(self):
        url = self.origin.url + "/elsewhere"
        self.site.cost(self.b, ["/elsewhere"])
        self.assertEqual(self.a.get(url, method="PURGE")[0], 404)
        wait_until(lambda: not self.b.has(url), "the purge")

    def test_every_variant_goes(self):
        variants = [{"Accept-Encoding": encoding, "Accept-Language": language}
                    for encoding, language in (("gzip, br", "en-GB,en;q=0.9"), ("br", "fr"),
                                               ("identity", "de"))]
        for vary in "Accept-Language", "Accept-Encoding, Accept-Language", "Origin":
            with self.subTest(vary):
                path = self.origin.path("varies", Vary=vary)
                self.fill(path, variants)
                reloads = self.b.feed_status()["purges"]["reloads"]
                repeated = self.b.peerd.status()["purges_repeated"]
                self.purge(path)
                for squid in self.site.squids:
                    for headers in variants:
                        self.site.cost(squid, [path], headers)
                self.assertEqual(self.b.feed_status()["purges"]["reloads"] - reloads,
                                 3 * ("," in vary))
                self.assertEqual(self.b.peerd.status()["purges_repeated"], repeated)

    def test_a_copy_under_a_store_id_goes_whichever_mirror_is_named(self):
        self.fill("/mirror1/a.deb")
        self.purge("/mirror2/a.deb")
        self.assertEqual(sum(self.site.cost(squid, ["/mirror1/a.deb"])
                             for squid in self.site.squids), 1)

    def test_a_purge_waits_for_a_squid_that_is_restarting(self):
        self.fill("/restart")
        self.c.process.stop()
        self.origin.version += 1
        self.assertEqual(self.a.get(self.origin.url + "/restart", method="PURGE")[0], 200)
        wait_until(lambda: self.c.feed_status()["purges"]["pending"], "the purge to arrive")
        self.c.start()
        wait_until(lambda: not self.c.feed_status()["purges"]["pending"], "it to be applied")
        self.site.cost(self.c, ["/restart"])
        self.site.wait_for_peers()

    def test_a_write_removes_its_url_and_those_that_its_response_names(self):
        for method, header, named in (("POST", None, None), ("POST", None, None),
                                      ("M-SEARCH", None, None),
                                      ("PUT", "Location", self.origin.url + "/w/a?x=%20"),
                                      ("POST", "Location", "/w/a?x=%20#top"),
                                      ("POST", "Content_Location", "a?x=%20")):
            with self.subTest(method=method, header=header, named=named):
                path = "/w/a?x=%20"
                self.fill(path)
                self.origin.version += 1
                target = self.origin.path("w/form", **{header: named}) if header else path
                self.assertEqual(self.a.get(self.origin.url + target, method=method)[0], 200)
                for squid in self.site.squids:
                    wait_until(lambda: not squid.has(self.origin.url + path), "the eviction")
                    self.site.catch_up(squid)
                self.assertEqual(sum(self.site.cost(squid, [path])
                                     for squid in self.site.squids), 1)

    def test_an_htcp_clear_reaches_the_siblings(self):
        self.fill("/cleared")
        url = self.origin.url + "/cleared"
        specifier = b"".join(struct.pack("!H", len(text)) + text.encode()
                             for text in ("GET", url, "1.1", ""))
        data = struct.pack("!HBBIH", len(specifier) + 10, 4 << 4, 0, 1, 0) + specifier
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.1", 0))
            sender.sendto(struct.pack("!HBB", len(data) + 6, 0, 1) + data + b"\0\2",
                          (self.a.host, self.a.htcp_port))
        for squid in self.site.squids:
            wait_until(lambda: not squid.has(url), "the eviction")

    def test_nothing_else_that_a_client_sends_purges_a_sibling(self):
        self.fill("/stays")
        self.fill("/last")
        url = self.origin.url + "/stays"
        self.assertEqual(self.b.get(url, method="PURGE")[0], 403)
        self.assertEqual(self.a.get(url, {"Cache-Control": "no-cache"})[0], 200)
        self.assertEqual(self.a.get(url, method="LOCK")[0], 200)
        self.assertEqual(self.a.get(url, method="DELETE")[0], 501)
        elsewhere = url.replace(self.origin.host, "elsewhere.test")
        self.a.get(self.origin.url + self.origin.path("form", Location=elsewhere), method="POST")
        if_cached = {"Cache-Control": "only-if-cached"}
        self.assertEqual(self.a.get(url, if_cached, "PEERD-EVICT")[0], 504)
        with socket.create_connection((self.a.host, self.a.port), 10, (self.origin.host, 0)) as c:
            c.sendall(f"PURGE {url} HTTP/1.0\r\nX-Forwarded-For: 127.31.29.1\r\n"
                      "Cache-Control: only-if-cached\r\n\r\n".encode())
            self.assertEqual(c.recv(12), b"HTTP/1.1 403")
        self.purge("/last")
        self.assertTrue(self.c.has(url))
        self.assertNotIn("elsewhere.test/stays id=", self.c.read("requests.log"))


class Ages(LabTest):
    def test_new_copies_are_still_shared_after_the_logs_are_read_again(self):
        """peerd reads them again when it starts, and when it finds that Squid has restarted."""
        origin = HeaderOrigin(self.lab)
        site = Site(self.lab, origin, "peerd", "--collapse", 5)
        paths = [f"/new/{i}" for i in range(40)]
        urls = [origin.url + path for path in paths]
        site.b.peerd.feed(f"purge {url}" for url in urls)
        time.sleep(0.05)  # ages are rounded, so a fetch must begin clearly after the purge
        site.cost(site.a, paths)
        site.catch_up(site.a)
        site.a.peerd.stop()
        site.a.peerd.start()
        site.wait_for_leases()
        site.warm([f"/later/{i}" for i in range(5)])  # a lookup of a held URL gives no sibling
        self.assertEqual(site.cost(site.b, paths), 0)


class Outcomes(LabTest):
    """What `digestctl purge --all` says of two Squids with setup's settings, and what is true."""

    def start(self, **options):
        self.origin = HeaderOrigin(self.lab)
        self.site = Site(self.lab, self.origin, "peerd", adjust=as_set_up, **options)
        self.a, self.b = self.site.squids
        self.site.wait_for_leases()

    def cache(self, path):
        """At A. After a purge a lookup names no sibling, so only the leases can find it."""
        self.site.cost(self.a, [path])
        self.site.catch_up(self.a)
        return path

    def purge(self, *words):
        """What it says of A and of B."""
        done = self.a.peerd.ctl("purge", "--all", *words, expect=None)
        self.assertEqual(done.returncode, int("NOT CONFIRMED" in done.stdout), done.stderr)
        said = dict(line.split(None, 1) for line in done.stdout.splitlines())
        return said[self.a.name], said[self.b.name]

    def test_confirmed_means_gone(self):
        self.start()
        path, = self.site.warm(["/plain"])
        url = self.origin.url + path
        self.assertEqual(self.purge(url), ("confirmed  1 removed", "confirmed  0 removed"))
        self.assertFalse(self.a.has(url))
        self.assertIn("matched nothing", self.a.peerd.ctl("purge", "--all", url).stdout)

        for count, said in (3, "confirmed  3 removed"), (70, "NOT CONFIRMED: its proxy refused"):
            path = self.origin.path(f"varies{count}", Vary="Accept")
            for i in range(count):
                self.site.cost(self.a, [path], {"Accept": f"a/{i}"})
            self.assertIn(said, self.purge(self.origin.url + path)[0])

        self.site.cost(self.b, ["/plain"])
        self.b.config = "acl ours method PEERD-EVICT\nhttp_access deny ours\n" + self.b.config
        self.b.configure()
        self.b.reconfigure()
        self.assertIn("NOT CONFIRMED: its proxy refused", self.purge(url)[1])
        self.assertTrue(self.b.has(url))
        self.assertIn("before any http_access", self.b.peerd.ctl("doctor", expect=1).stdout)

    def test_a_copy_that_squid_cannot_purge_is_not_handed_out(self):
        self.start()
        for i, words in enumerate((["--tag", "news"], ["--prefix", self.origin.url + "/"],
                                   ["--everything"], ["--soft", self.origin.url + "/old/3"])):
            with self.subTest(words):
                path = self.cache(f"/old/{i}")
                self.origin.version += 1
                for said in self.purge(*words):
                    self.assertIn("NOT CONFIRMED: its proxy cannot apply", said)
                self.a.get(self.origin.url + path)
                self.site.cost(self.b, [path])
        self.assertEqual(self.site.cost(self.b, [self.cache("/new")]), 0)

    def test_a_copy_is_not_handed_out_once_a_reload_has_found_a_newer_one(self):
        self.start()
        path, = self.site.warm(["/reloaded"])
        self.origin.version += 1
        self.site.cost(self.b, [path], {"Cache-Control": "no-cache"})
        wait_until(lambda: self.b.peerd.lookup([self.origin.url + path]) == [[]], "its withdrawal")
        self.assertTrue(self.a.has(self.origin.url + path))

    def test_nor_once_a_reload_has_found_it_gone(self):
        self.start()
        url = self.origin.url + self.site.warm(["/gone"])[0]
        self.origin.respond = lambda request: (404, {}, b"gone")
        self.assertEqual(self.b.get(url, {"Cache-Control": "no-cache"})[0], 404)
        self.site.catch_up(self.b)
        self.assertEqual(self.b.get(url)[0], 404)

    def test_a_node_that_joins_keeps_what_it_fetched_after_an_old_purge(self):
        self.start()
        url = self.origin.url + "/kept"
        self.b.peerd.stop()
        self.a.peerd.ctl("purge", "--all", "--timeout", 0.2, url, expect=1)
        self.site.cost(self.b, ["/kept"])
        self.b.peerd.start()
        self.site.wait_for_leases()
        self.assertEqual(self.purge(url + "/not")[1], "confirmed  0 removed")
        self.assertTrue(self.b.has(url))

    def restart_b(self, path, *flags, wipes=False):
        """peerd starts first, as at boot. Returns what B then pays for a page that A has too."""
        self.assertEqual(self.site.cost(self.b, [self.cache(path)]), 0)
        self.site.learn([self.origin.url + path])
        wait_until(lambda: self.b.peerd.status()["objects"], "B to have had a copy")
        self.b.kill()
        self.b.peerd.stop()
        if wipes:
            shutil.rmtree(self.b.dir / "cache")
        self.b.peerd.start(*flags)
        self.b.start()
        self.site.wait_for_leases()
        self.b.peerd.wait_for_siblings()
        self.b.probe_peers(1)
        return self.site.cost(self.b, [path])

    def test_a_squid_that_starts_empty_takes_no_older_copy_unless_it_is_to_warm(self):
        self.start(store="memory")
        self.assertEqual(self.restart_b("/warm", "--on-empty", "warm"), 0)
        self.assertEqual(self.restart_b("/flush"), 1)

    def test_a_wiped_disk_is_a_flush_and_a_restart_is_not(self):
        self.start()
        older = self.cache("/older")
        self.assertEqual(self.restart_b("/kept"), 0)
        self.assertEqual(self.site.cost(self.b, [older]), 0)
        self.assertEqual(self.restart_b("/wiped", wipes=True), 1)
