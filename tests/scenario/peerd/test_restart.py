"""The state directory, through clean stops, kill -9, damage and a full disk."""
import contextlib
import random
import resource
import struct
import threading
import time
import zlib

from lab.core import LabTest, run, wait_until
from lab.peerd import Peerd
from lab.traces import lru_events, zipf

URLS = [f"http://example.test/{i}" for i in range(5000)]


def block(records):
    return struct.pack(">II", len(records), zlib.crc32(records)) + records


def header(version, sealed_bytes):
    start = b"CABS" + struct.pack(">IQ", version, sealed_bytes)
    return start + struct.pack(">I", zlib.crc32(start))


class Restart(LabTest):
    def setUp(self):
        super().setUp()
        self.file = self.lab.dir / "kept/state"
        self.a = Peerd(self.lab, "A", "--state-dir", self.file.parent, "--capacity", 1000)

    def held(self, urls):
        """How many of them it holds. A request for one counts as a hit."""
        before = self.a.status()["hits"]
        self.a.feed("get " + url for url in urls)
        return self.a.status()["hits"] - before

    def test_keys_expiry_purges_and_the_controller_survive(self):
        events, cached = lru_events([URLS[n] for n in zipf(25000, 5000, seed=3)], 1000)
        self.a.start().feed(events + [f"add-until {int(time.time()) - 1} http://h/expired",
                                      "purge http://h/purged"])
        before = self.a.status()
        self.a.stop()
        after = self.a.start().status()
        for field in ("size_bits", "interval", "mode", "segment_progress", "purges_held"):
            self.assertEqual(after[field], before[field], field)
        self.assertEqual((after["objects"], after["segment_progress"]), (1000, 5000))
        Peerd(self.lab, "B", "--sibling", f"A={self.a.url}").start().wait_to_know("A", cached)
        self.assertIn("another peerd", run("peerd", "--state-dir", self.file.parent, expect=1,
                                           *["--socket", self.lab.dir / "s"]).stderr)

    def test_kill_9_at_random_moments_loses_only_the_latest(self):
        churn = "".join(f"add http://h/c{i}\ndel http://h/c{i}\n" for i in range(20000)).encode()

        def keep_churning(connection):  # enough for the file to be rewritten again and again
            with contextlib.suppress(OSError):
                for _ in range(200):
                    connection.sendall(churn)
        dice = random.Random(4)
        for turn in range(4):
            self.a.start()
            self.assertEqual(self.held(URLS), 900 * turn)
            churner = threading.Thread(target=keep_churning, args=(self.a.connect(),))
            churner.start()
            batch = URLS[1000 * turn:1000 * turn + 1000]
            self.a.feed(["add " + url for url in batch] + ["del " + url for url in batch[:100]])
            time.sleep(1 + dice.random() / 2)
            self.a.kill()
            churner.join()
        self.a.start()
        self.assertEqual(self.held(URLS), 3600)
        self.assertNotIn("damaged", self.a.log())
        wait_until(lambda: self.file.stat().st_size < 5 << 20, "the file to be compact")

    def test_a_damaged_file_is_set_aside(self):
        self.a.start().cache(URLS)
        self.a.stop()
        good = self.file.read_bytes()
        middle = len(good) // 2
        for number, (data, cause) in enumerate([
                (good[:middle], "truncated"), (b"", "header is damaged"),
                (good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1:], "damaged at byte"),
                (header(2, 20) + good[20:], "format version 2")], 1):
            self.file.write_bytes(data)
            self.assertEqual(self.a.start().status()["objects"], 0)
            self.assertRegex(self.a.log(), f"{cause}.*set it aside as state.damaged.{number}")
            self.assertEqual(self.file.with_name(f"state.damaged.{number}").read_bytes(), data)
            self.a.stop()

    def test_format_1_as_the_manual_gives_it_with_a_torn_last_write(self):
        def record(kind, byte, until=None):
            return bytes([kind]) + bytes([byte]) * 16 + (struct.pack(">I", until) if until else b"")
        controller = struct.pack(">BI4Q", 1, 1000, 77, 0, 0, 0) \
            + struct.pack(">BIIBQQ", 1, 1000, 9000, 2, 0, 0)
        sealed = block(record(1, 1, 2 ** 32 - 1) + record(1, 2, 2 ** 32 - 1) + record(1, 3, 5)
                       + b"\x04" + struct.pack(">I", len(controller)) + controller)
        self.file.parent.mkdir()
        self.file.write_bytes(header(1, 20 + len(sealed)) + sealed
                              + block(record(2, 2) + record(3, 4, 2 ** 32 - 2))
                              + block(record(1, 5, 2 ** 32 - 1))[:-3])
        status = self.a.start().status()
        self.assertEqual([status[k] for k in ("objects", "purges_held", "size_bits", "mode",
                                              "segment_progress")], [1, 1, 9000, 2, 77])
        self.assertEqual(self.held(["key:" + "01" * 16]), 1)
        self.a.cache(URLS[:1])
        self.a.stop()
        self.assertEqual(self.a.start().status()["objects"], 2)

    def test_a_full_disk_stops_only_the_saving(self):
        b = Peerd(self.lab, "B", "--sibling", f"A={self.a.url}").start()
        self.a.start("--budget", 100)
        limits = resource.prlimit(self.a.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(self.a.process.pid, resource.RLIMIT_FSIZE, (20000, limits[1]))
        self.a.cache(URLS)
        wait_until(lambda: self.a.status()["state_error"], "the failure")
        self.assertIn("cannot save the state", self.a.log())
        b.wait_to_know("A", URLS)

        resource.prlimit(self.a.process.pid, resource.RLIMIT_FSIZE, limits)
        wait_until(lambda: not self.a.status()["state_error"], "saving to resume")
        self.a.kill()
        self.assertEqual(self.a.start().status()["objects"], len(URLS))

    def test_a_feed_that_lists_its_store_has_the_last_word(self):
        self.a.start().cache(URLS[:100])
        self.a.stop()
        self.a.start().feed(["resync-begin", "add " + URLS[0]])  # and hangs up
        self.assertEqual(self.a.status()["objects"], 100)
        self.a.feed(["resync-begin", *("add " + url for url in URLS[90:120]), "resync-end"])
        self.a.stop()
        self.assertEqual(self.a.start().status()["objects"], 30)
        self.assertEqual(self.held(URLS[90:120]), 30)
