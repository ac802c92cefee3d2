"""Two stock Squids with their peerds. Whatever fails, each client gets the right 200."""
import signal
import time

from lab.core import LabTest, wait_until
from lab.servers import Origin
from lab.squid import Squid, start_mesh, wait_for_requests

# Far above what a request takes, and far below any of Squid's own time-outs.
PROMPT_S = 3


class TwoSquids(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = Origin(self.lab)
        self.a, self.b = (Squid(self.lab, name, "--budget", 100) for name in "AB")
        start_mesh([self.a, self.b])

    def fetch(self, squid, paths):
        """Returns how many of them cost a fetch at the origin."""
        before = self.origin.total()
        for path in paths:
            started = time.monotonic()
            self.assertEqual(squid.get(self.origin.url + path), (200, self.origin.body(path)))
            self.assertLess(time.monotonic() - started, PROMPT_S)
        return self.origin.total() - before

    def warm(self, name, count=20):
        """Puts objects in A, and waits until B's peerd knows."""
        paths = [f"/{name}/{i}?q=a%20b%2525&n={i}&x=[~'|]" for i in range(count)]
        self.assertEqual(self.fetch(self.a, paths), count)
        self.b.peerd.wait_to_know("A", [self.origin.url + path for path in paths])
        return paths

    def test_misses_come_from_the_sibling(self):
        paths = self.warm("shared", 200)
        from_origin = self.fetch(self.b, paths)
        self.assertLessEqual(from_origin, 4)
        wait_for_requests(self.b, 200)
        self.assertEqual(self.b.read("access.log").count("SIBLING_HIT"), 200 - from_origin)
        self.assertEqual(self.b.peerd.sibling("A")["hits"], 200 - from_origin)
        self.assertEqual(self.a.peerd.status()["objects"], 200)
        self.assertEqual(self.b.peerd.status()["feeds"]["squid"]["access_log"]["bad_lines"], 0)
        self.assertNotRegex(self.b.read("cache.log"), "ERROR|FATAL")

        # The sibling's port gives a sibling what is cached, and no more.
        self.assertEqual(self.a.get(self.origin.url + "/absent",
                                    {"Cache-Control": "only-if-cached"})[0], 504)

    def test_a_frozen_or_killed_peerd_costs_only_hints(self):
        paths = self.warm("hints", 80)
        self.b.peerd.process.freeze()
        self.assertEqual(self.fetch(self.b, paths[:20]), 20)
        self.b.peerd.process.thaw()
        self.b.peerd.wait_for_siblings()
        self.assertLessEqual(self.fetch(self.b, paths[20:40]), 2)

        self.b.peerd.kill()
        self.assertEqual(self.fetch(self.b, paths[40:60]), 20)
        self.b.peerd.start().wait_for_siblings()
        time.sleep(0.3)  # the helper's pause between attempts to connect
        self.assertLessEqual(self.fetch(self.b, paths[60:]), 2)

    def test_a_false_hit_or_a_frozen_or_dead_sibling_costs_one_fetch(self):
        paths = self.warm("sibling", 40)
        false = [f"/false/{i}" for i in range(10)]
        self.a.peerd.cache(self.origin.url + path for path in false)
        self.b.peerd.wait_to_know("A", [self.origin.url + path for path in false])
        self.assertEqual(self.fetch(self.b, false), 10)
        wait_for_requests(self.b, 10)
        self.assertEqual(self.b.peerd.sibling("A")["false_hits"], 10)

        self.a.process.freeze()
        self.assertEqual(self.fetch(self.b, paths[:20]), 20)
        self.a.process.kill()
        self.assertEqual(self.fetch(self.b, paths[20:]), 20)

    def test_the_feed_survives_rotation_purges_and_a_restart_of_peerd(self):
        paths = self.warm("before")
        self.a.process.child.send_signal(signal.SIGUSR1)
        wait_until(lambda: (self.a.dir / "store.log.0").exists(), "Squid to rotate its logs")
        paths += self.warm("after")
        wait_for_requests(self.a, 40)
        for path in paths[:5]:
            self.assertEqual(self.a.get(self.origin.url + path, method="PURGE")[0], 200)
        self.a.get(self.origin.url + paths[5], {"Cache-Control": "no-cache"})
        wait_for_requests(self.a, 41)
        wait_until(lambda: self.a.peerd.status()["objects"] == 35, "the purges")

        self.a.peerd.kill()
        self.assertEqual(self.a.peerd.start().status()["objects"], 35)
        wait_until(lambda: self.b.peerd.sibling("A")["full_digests"] > 1, "a new digest")
        self.assertLessEqual(self.fetch(self.b, paths[5:]), 1)
