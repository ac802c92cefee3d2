"""Each kind of store, which peerd finds out for itself, across restarts of Squid and of peerd."""
import os
import signal
import time

from lab.core import LabTest, free_port, wait_until
from lab.servers import Origin
from lab.squid import Squid, start_mesh
from lab.squid.churn import Keys


class Stores(LabTest):
    def start(self, **options):
        self.origin = Origin(self.lab)
        self.squid = Squid(self.lab, "A", "--state-dir", self.lab.new_dir("state"), **options)
        self.peerd, self.keys, self.urls = self.squid.peerd, Keys(self.squid.peerd), []
        self.peerd.start()
        self.squid.start()

    def fetch(self, count):
        urls = [f"{self.origin.url}/o?n={len(self.urls) + i}" for i in range(count)]
        self.urls += urls
        for url in urls:
            self.assertEqual(self.squid.get(url)[0], 200)
        return set(urls)

    def expect(self, urls):
        wait_until(lambda: self.keys.among(self.urls) == urls, f"exactly these {len(urls)} keys")

    def stores(self):
        return self.peerd.status()["feeds"]["squid"]["stores"]

    def expect_types(self, types):
        wait_until(lambda: self.stores()["types"] == types and not self.stores()["loading"], types)

    def rotate(self):
        self.squid.process.child.send_signal(signal.SIGUSR1)
        wait_until(lambda: (self.squid.dir / "requests.log.0").exists(), "Squid to rotate its logs")

    def restart_squid(self):
        started = self.stores()["started"]
        wait_until(lambda: time.time() > started + 1, "another second")
        self.squid.kill()
        self.squid.start()
        wait_until(lambda: self.stores()["started"] != started, "peerd to notice the restart")

    def test_ufs_is_listed_at_start_and_overrules_the_state_directory(self):
        self.start(extra="cache_mem 0")
        held = self.fetch(20)
        self.expect_types("ufs, memory")
        self.rotate()
        self.assertFalse((self.squid.dir / "requests.log.1").exists(), "it is rotated once")
        held |= self.fetch(20)
        self.squid.get(self.urls[1], {"Cache-Control": "no-cache"})
        self.expect(held)

        self.peerd.stop()
        self.squid.get(self.urls[0], method="PURGE")
        held = held - {self.urls[0]} | self.fetch(5)
        os.truncate(self.squid.dir / "store.log", 0)
        self.peerd.start()
        self.expect(held)

    def test_memory_is_listed_when_the_logs_do_not_explain_it_and_ends_with_squid(self):
        self.start(store="memory")
        old = self.fetch(300)
        self.expect(old)
        self.expect_types("memory")
        self.peerd.kill()
        self.rotate()
        new = self.fetch(5)
        self.peerd.start()
        wait_until(lambda: self.stores()["audits"] > 0, "an audit")
        found = self.keys.among(self.urls)
        self.assertLessEqual(new, found)
        self.assertGreater(len(old & found), 230, "Squid 5 holds back the end of its list")

        self.restart_squid()
        self.expect(self.fetch(5))

    def test_rock_outlives_a_restart_of_either(self):
        self.start(store="rock", cache_mb=1, extra="cache_mem 0")
        self.fetch(150)
        self.expect_types("rock, memory")
        held = {url for url in self.urls if self.squid.has(url)}
        self.assertLessEqual(len(held), 63)
        self.expect(held)
        self.rotate()
        self.squid.get(self.origin.url + "/port", {"Cache-Control": "no-store"})
        self.peerd.stop()
        self.peerd.start()
        self.expect(held)
        self.restart_squid()
        self.expect({url for url in self.urls if self.squid.has(url)})

    def test_without_the_manager_memory_is_assumed_and_the_doctor_says_why(self):
        self.start(store="memory", extra="http_access deny manager")
        self.expect(self.fetch(5))
        wait_until(lambda: "it answers 403" in self.peerd.ctl("doctor", expect=1).stdout, "a cure")
        self.assertEqual(self.stores()["types"], "unknown")


class Workers(LabTest):
    def test_every_worker_gets_its_sibling_hits(self):
        origin = Origin(self.lab)
        flags = "--budget", 100, "--squid-icp-timeout", 500
        a = Squid(self.lab, "A", *flags, store="memory", cache_mb=256, workers=2)
        b = Squid(self.lab, "B", *flags, store="memory", workers=2)
        ports = [free_port(b.host) for _ in range(2)]  # one for each worker alone
        for worker, port in enumerate(ports, 1):
            b.config += f"if ${{process_number}} = {worker}\nhttp_port {b.host}:{port}\nendif\n"
        start_mesh([a, b])
        urls = [f"{origin.url}/{i}" for i in range(10)]
        for url in urls:
            a.get(url)
        wait_until(lambda: a.peerd.status()["feeds"]["squid"]["stores"]["types"] == "shared memory",
                   "the kind of store")
        held = [url for url in urls if a.has(url)]
        b.peerd.wait_to_know("A", held)
        for b.port in ports:
            b.hang_up()
            self.assertEqual({b.get(url)[0] for url in held}, {200})
        self.assertEqual(origin.total(), 10)
