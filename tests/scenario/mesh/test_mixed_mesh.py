"""One mesh of a Squid, an nginx and a Varnish. Each asks, and is asked by, both of the others."""
import concurrent.futures
import threading
import time
import unittest

from lab.core import Lab
from lab.mixed import EACH, MixedMesh


class Healthy(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.mesh = MixedMesh(lab)
        cls.origin = cls.mesh.origin

    def test_a_sibling_hit_costs_no_fetch(self):
        for holder, asker in self.mesh.pairs:
            with self.subTest(holder=holder.name, asker=asker.name):
                self.assertEqual(self.origin.cost(asker, self.mesh.warm(holder, asker, "hit")), 0)

    def test_a_false_hit_costs_one_fetch(self):
        for holder, asker in self.mesh.pairs:
            paths = [f"/false/{holder.name}/{asker.name}/{i}" for i in range(EACH)]
            with self.subTest(holder=holder.name, asker=asker.name):
                self.mesh.claim(holder, asker, paths)
                self.assertEqual(self.origin.cost(asker, paths), EACH)
                self.assertNotIn("only-if-cached", str(self.origin.requests[paths[0]]))

    def test_ranges_do_not_loop(self):
        for holder, asker in self.mesh.pairs:
            false = self.mesh.claim(holder, asker, [f"/range/false/{holder.name}/{asker.name}"])
            self.mesh.claim(asker, holder, false)
            for path in self.mesh.warm(holder, asker, "range", 1) + false:
                with self.subTest(path=path):
                    body, before = self.origin.body(path), self.origin.total()
                    self.assertIn(asker.get(self.origin.url + path, {"Range": "bytes=10-19"}),
                                  [(206, body[10:20]), (200, body)])
                    self.assertLessEqual(self.origin.total() - before, 1)

    def test_all_miss_at_once_while_naming_each_other(self):
        for holder, asker in self.mesh.pairs:
            self.mesh.claim(holder, asker, ["/all"])
        # The origin answers none until all have come, so none may wait for another.
        self.origin.gates["/all"] = threading.Barrier(3)
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            answers = list(pool.map(lambda node: node.get(self.origin.url + "/all"),
                                    self.mesh.nodes))
        self.assertEqual(answers, [(200, self.origin.body("/all"))] * 3)
        self.assertEqual(self.origin.fetches["/all"], 3)

    def test_nothing_private_comes_from_a_sibling(self):
        for holder, asker in self.mesh.pairs:
            paths = [f"/private/{holder.name}/{asker.name}?cc={policy}"
                     for policy in ("private,max-age=600", "no-store")]
            with self.subTest(holder=holder.name, asker=asker.name):
                self.origin.cost(holder, paths)
                self.assertEqual(self.origin.cost(asker, self.mesh.claim(holder, asker, paths)), 2)

    def test_no_object_gains_life_from_a_hop(self):
        lifetime_s = 8
        policy = f"&cc=max-age={lifetime_s},stale-while-revalidate=0"
        cases = [(holder, asker, f"/short/{holder.name}/{asker.name}?{policy}")
                 for holder, asker in self.mesh.pairs]
        for holder, _, path in cases:
            self.origin.cost(holder, [path])
        cached_at = time.monotonic()
        for holder, asker, path in cases:
            self.mesh.learn(holder, asker, [path])
        time.sleep(max(0, cached_at + 2.5 - time.monotonic()))
        for _, asker, path in cases:
            self.assertEqual(self.origin.cost(asker, [path]), 0, path)
        # nginx counts in whole seconds, and takes the last one as fresh.
        time.sleep(max(0, cached_at + lifetime_s + 1.05 - time.monotonic()))
        for _, asker, path in cases:
            self.assertEqual(self.origin.cost(asker, [path]), 1, path)

    def test_a_purge_keeps_a_siblings_copy_out(self):
        for holder, asker in self.mesh.pairs:
            path, = self.mesh.warm(holder, asker, "purged", 1)
            asker.peerd.ctl("purge", self.origin.url + path)
            self.assertEqual(self.origin.cost(asker, [path]), 1, path)

    def test_varnishs_clients_see_no_trace_of_a_sibling(self):
        varnish = self.mesh.nodes[2]
        self.origin.cost(varnish, ["/direct"])
        expected = sorted(varnish.headers), varnish.headers["Via"]
        for holder in self.mesh.others(varnish):
            paths = self.mesh.warm(holder, varnish, "trace", 1)
            self.assertEqual(self.origin.cost(varnish, paths), 0)
            self.assertEqual((sorted(varnish.headers), varnish.headers["Via"]), expected)
