"""Copies that are large, slow, cut, still arriving or sent over TLS."""
import concurrent.futures
import threading
import time

from lab.core import SANITIZED, LabTest, wait_until
from lab.differential import send
from lab.network import isolate
from lab.nginx import Site
from lab.nginx.downloads import DownloadOrigin, download, peak_memory_bytes
from lab.nginx.module import ModuleNginx, ModuleTest, start_module_mesh, through_relay
from lab.nginx.sites import KINDS, MIB, SitesOrigin, content
from lab.recommended import SETTINGS, as_set_up
from lab.tls import Authority
from lab.varied import GET

setUpModule = isolate


class BadLink(LabTest):
    def start(self, body_bytes):
        self.origin = DownloadOrigin(self.lab, body_bytes)
        self.a, self.b = (as_set_up(ModuleNginx(self.lab, name, origin=self.origin,
                                                lines="proxy_http_version 1.1;")) for name in "AB")
        self.link = through_relay(self.a)
        start_module_mesh([self.a, self.b])

    def warm_and_cut(self, path):
        """A has the object, and the link will break after 11 MiB of it."""
        self.assertEqual(download(self.a, path), self.origin.expected(path))
        limit, self.origin.sent_bytes = self.link.bytes + 11 * MIB, 0

        def cut(data):
            if self.link.bytes > limit:
                raise OSError
            return data
        self.link.tamper = cut

    def test_the_origin_finishes_a_body_that_is_cut(self):
        self.start(14 * MIB)
        for path, most_mib in (("/tagged", 4), ("/bare", 14), ("/chunked", 14)):
            with self.subTest(path):
                self.warm_and_cut(path)
                for _ in range(2):
                    self.assertEqual(download(self.b, path), self.origin.expected(path))
                self.assertEqual(self.origin.fetches[path], 2)
                self.assertLessEqual(self.origin.sent_bytes, most_mib * MIB)

    def test_two_versions_are_never_joined(self):
        self.start(14 * MIB)
        for path in ("/tagged", "/bare"):
            with self.subTest(path):
                self.warm_and_cut(path)
                self.origin.version += 1
                self.assertLessEqual(download(self.b, path)[0], 11 * MIB)
                self.assertEqual(self.b.files(), [])

    def test_a_slow_sibling_is_left_in_time_and_not_asked_again(self):
        self.start(MIB)
        for path in ("/1", "/2"):
            download(self.a, path)
        self.link.tamper = lambda data: time.sleep(len(data) / 60_000) or data
        began = time.monotonic()
        self.assertEqual(download(self.b, "/1"), self.origin.expected("/1"))
        self.assertLess(time.monotonic() - began, float(SETTINGS["collapse"]))
        self.assertEqual(download(self.b, "/2"), self.origin.expected("/2"))
        wait_until(lambda: self.b.peerd.status()["requests"] == 2, "the counts")
        self.assertEqual(self.b.unshared("not_fetched"), {"slow": 1})


class LongDownload(LabTest):
    def pull_at_once(self, body_bytes, meanwhile, path="/layer"):
        """A fetches it. Returns what the clients of B and C get, who have heads before its end."""
        self.origin = DownloadOrigin(self.lab, body_bytes, is_slow=True)
        self.nodes = a, *others = start_module_mesh([
            as_set_up(ModuleNginx(self.lab, name, origin=self.origin, workers=2,
                                  lines="proxy_cache_lock on; proxy_http_version 1.1;"), collapse=3)
            for name in "ABC"])
        self.memory_before = list(map(peak_memory_bytes, self.nodes))
        heads = threading.Semaphore(0)
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            pool.submit(download, a, path)
            wait_until(self.origin.total, "A's fetch")
            pulls = [pool.submit(download, node, path, heads.release) for node in others]
            self.assertTrue(all(heads.acquire(timeout=30) for _ in others))
            meanwhile(a)
            self.origin.resumed.set()
        self.assertEqual([pull.result() for pull in pulls], 2 * [self.origin.expected(path)])

    def test_it_is_fetched_once_in_flat_memory(self):
        # It trickles for longer than `collapse`.
        self.pull_at_once(30_000_000 if SANITIZED else 300_000_000, lambda _: time.sleep(4))
        self.assertEqual(self.origin.total(), 1)
        growth = max(peak_memory_bytes(node) - before
                     for node, before in zip(self.nodes, self.memory_before))
        print(f"# {self.origin.body_bytes} bytes at three nodes: a worker grew by {growth} bytes")
        self.assertLess(growth, 10 * MIB)

    def test_one_of_unknown_length_is_fetched_once(self):
        self.pull_at_once(8 * MIB, lambda _: None, "/chunked")
        self.assertEqual(self.origin.total(), 1)

    def test_the_others_finish_if_the_fetcher_dies(self):
        self.pull_at_once(20 * MIB, lambda fetcher: fetcher.process.kill())


class KeepHot(ModuleTest):
    def test_an_empty_node_stores_what_it_takes(self):
        self.start("--keep", "hot")
        paths = [f"/{i}" for i in range(30)]
        self.assertEqual([self.result(node, path) for path in paths
                          for node in (self.a, self.b, self.b)], 30 * ["MISS", "SIBLING", "HIT"])

    def test_a_full_node_evicts_a_copy_before_its_own_objects(self):
        self.start("--keep", "hot", cache_mb=1, origin=Site(self.lab, body_bytes=100_000))
        own = [f"/own/{i}" for i in range(10)]
        for path in own:
            self.result(self.b, path)
        self.assertEqual([self.result(node, "/copy") for node in self.nodes], ["MISS", "SIBLING"])
        wait_until(lambda: len(self.b.files()) == len(own), "an eviction")
        self.assertEqual({self.result(self.b, path) for path in own}, {"HIT"})

    def test_slices_do_not_hang_with_threads(self):
        kind = KINDS["game mirror"]
        self.start("--keep", "hot", origin=SitesOrigin(self.lab), site=kind.site,
                   http_lines=kind.http_lines + "aio threads; sendfile on;")
        expected = content("/big b'' None None", range(5 * MIB))
        for node in (self.a, self.b, self.b):
            answer = send(node, f"http://site.example/big?size={5 * MIB}", GET, False)
            self.assertTrue(answer.body == expected, f"{len(answer.body)} bytes")
        self.assertEqual(self.origin.total(), 5)


class Tls(ModuleTest):
    def test_copies_are_encrypted_and_a_plain_sibling_still_shares(self):
        self.origin, authority = Site(self.lab, body_bytes=200_000), Authority(self.lab, "ca")
        a, b, plain = nodes = [
            as_set_up(ModuleNginx(self.lab, name, origin=self.origin,
                                  lines="add_header X-Result $peerd_result;")) for name in "ABC"]
        for node in nodes:
            node.use_tls(authority, in_nginx=node is not plain)
        link, seen = through_relay(a), []
        link.tamper = lambda data: seen.append(data) or data
        start_module_mesh(nodes)
        for asker, is_in_clear in ((b, False), (plain, True)):
            path = f"/{asker.name}"
            self.assertEqual([self.result(node, path) for node in (a, asker)], ["MISS", "SIBLING"])
            self.assertEqual(self.origin.body(path)[:64] in b"".join(seen), is_in_clear)
