"""Squid's own digests, both ways, with a stock Squid that has no peerd."""
import re
import struct

from lab.core import LabTest, run, shared, wait_until
from lab.peerd import Peerd
from lab.servers import Origin
from lab.squid import Squid, start_mesh

PATH = "/squid-internal-periodic/store_digest"


def answers(file, urls):
    lines = run("digestctl", "inspect", file, "--test", "-", stdin="\n".join(urls) + "\n").stdout
    return [line.split("\t")[1] for line in lines.splitlines()]


class StockSquid(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = Origin(self.lab)
        self.urls = [f"{self.origin.url}/o?n={i}" for i in range(200)]

    def test_it_finds_every_object_by_our_digest(self):
        ours = Squid(self.lab, "A", store="memory")
        stock = Squid(self.lab, "S", store="memory", extra=(
            f"cache_peer {ours.host} sibling {ours.port} 0 no-query no-netdb-exchange"
            f" digest-url={ours.peerd.url}{PATH}\nminimum_direct_rtt 0\nminimum_direct_hops 0\n"
            "debug_options ALL,1 72,2"))
        ours.peerd.flags += ["--sibling", f"S=http://{stock.host}:{stock.port},digest=squid,"
                             f"icp={stock.icp_port}"]
        ours.peerd.start()
        ours.start()
        for url in self.urls:
            ours.get(url)
        wait_until(lambda: ours.peerd.status()["objects"] == 200, "the feed")

        stock.start().get(self.origin.url + "/first-miss")
        wait_until(lambda: re.search("peerDigestPDFinish|noteFetchFinished",
                                     stock.read("cache.log")), "its fetch")
        for url in self.urls:
            self.assertEqual(stock.get(url), (200, self.origin.body(url[len(self.origin.url):])))
        wait_until(lambda: stock.read("access.log").count("CD_SIBLING_HIT") == 200, "200 of 200")
        self.assertEqual(self.origin.total(), 201)

    def test_we_find_its_objects_by_its_digest(self):
        stock = Squid(self.lab, "S")
        ours = Squid(self.lab, "A", "--poll-interval", 1, "--squid-icp-timeout", 500, "--sibling",
                     f"S=http://{stock.host}:{stock.port},digest=squid,icp={stock.icp_port}",
                     store="memory")
        stock.config = stock.config.replace("digest_generation off", f"""
            digest_rebuild_period 1 second
            digest_rewrite_period 1 second
            digest_rebuild_chunk_percentage 100
            icp_port {stock.icp_port}
            acl siblings src {ours.host}
            icp_access allow siblings
            http_access allow siblings""")
        stock.start()
        for url in self.urls[:50]:
            stock.get(url)
        start_mesh([ours])
        ours.peerd.wait_to_know("S", self.urls[:50])
        self.assertEqual({ours.get(url)[0] for url in self.urls[:50]}, {200})
        self.assertEqual(self.origin.total(), 50)


class Format(LabTest):
    def test_a_captured_digest_gives_every_listed_answer(self):
        file = shared("squid/store_digest.bin")
        cached = shared("squid/store_digest.cached.txt").read_text().split()
        others = dict(line.split("\t") for line in
                      shared("squid/store_digest.notcached.tsv").read_text().splitlines())
        self.assertEqual(answers(file, cached + list(others)),
                         ["1"] * len(cached) + list(others.values()))

    def test_a_large_digest_is_made_between_requests_and_has_every_key(self):
        peerd = Peerd(self.lab, "A").start()
        urls = [f"http://h/{i}" for i in range(60000)]
        peerd.feed(f"add {url}" for url in urls)
        self.assertEqual(peerd.http(PATH).status, 503)
        file = self.lab.dir / "digest"
        file.write_bytes(wait_until(lambda: (r := peerd.http(PATH)).status == 200 and r.body, "it"))
        self.assertEqual(set(answers(file, urls)), {"1"})
        absent = answers(file, [f"http://h/absent/{i}" for i in range(5000)])
        self.assertLess(absent.count("1") / len(absent), 0.035)

    def test_a_damaged_digest_is_refused_with_the_reason(self):
        def digest(version=5, required=3, capacity=8, size=5, hashes=4, mask=5):
            return struct.pack("!HHIIIIBB106x", version, required, capacity, 0, 0, size, 5,
                               hashes) + bytes(mask)
        file = self.lab.dir / "digest"
        file.write_bytes(digest())
        self.assertIn("Squid cache digest", run("digestctl", "inspect", file).stdout)
        for content, reason in [(digest()[:60], "inside its header"), (digest(mask=4), "4 bytes"),
                                (digest(mask=6), "6 bytes"), (digest(6, 6), "version 6"),
                                (digest(hashes=3), "3 hashes"), (digest(size=6), "does not match"),
                                (digest(capacity=0, size=0, mask=0), "does not match"),
                                (digest(capacity=1 << 31, size=5 << 28), "limit")]:
            file.write_bytes(content)
            self.assertIn(reason, run("digestctl", "inspect", file, expect=1).stderr)
