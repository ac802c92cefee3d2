"""Two daemons, and what can happen between them."""
import socket
import struct
import time
import zlib

from lab.core import LabTest, run, wait_until
from lab.peerd import Peerd
from lab.servers import Relay, Scripted
from lab.traces import lru_events, replay, shared_keys, zipf

URLS = [f"http://example.test/{i}?q" for i in range(300)]


class Link(LabTest):
    def pair(self, *flags):
        self.a = Peerd(self.lab, "A", *flags).start()
        self.relay = Relay(self.lab, self.a)
        self.b = Peerd(self.lab, "B", "--sibling", f"A={self.relay.url}", "--silence", 4).start()
        self.b.wait_for_siblings()

    def check_budget(self, keys, capacity):
        urls = [f"http://example.test/{key}" for key in keys]
        events, cached = lru_events(urls, capacity)
        started = time.monotonic()
        self.pair("--capacity", capacity)
        joining = self.relay.bytes
        self.assertLess(joining, 400)
        self.a.feed(events)
        self.b.wait_to_know("A", cached, timeout=120)

        sent = self.relay.bytes - joining
        self.assertLessEqual(sent, 2.5 * len(urls) + 64 * (time.monotonic() - started))
        self.assertEqual(self.b.sibling("A")["failures"], 0)
        predicted = replay("-", "--capacity", capacity, "--strategy", "cab", stdin="\n".join(urls))
        self.assertAlmostEqual(predicted["results"][0]["bytes_per_request"] * len(urls) / sent, 1,
                               delta=0.05)

    def test_the_budget_holds_on_a_generated_trace(self):
        self.check_budget(zipf(200000, 50000, seed=1), 1000)

    def test_the_budget_holds_on_scarab(self):
        self.check_budget(shared_keys("scarab.keys.xz"), 4000)

    def test_a_quiet_node_is_heard_and_a_silent_one_is_not_named(self):
        self.pair()
        self.a.feed(["add " + url for url in URLS[:5]])
        self.b.wait_to_know("A", URLS[:5], timeout=10)
        self.a.feed(["del " + URLS[0]])
        wait_until(lambda: self.b.lookup(URLS[:1]) == [[]], "the removal", timeout=10)
        self.assertEqual(self.a.status()["requests"], 0)

        self.a.process.freeze()
        wait_until(lambda: self.b.lookup(URLS[1:2]) == [[]], "A to be left out")
        self.assertEqual(self.b.sibling("A")["state"], "down")
        self.a.process.thaw()
        self.b.wait_to_know("A", URLS[1:5])
        self.assertEqual(self.b.sibling("A")["full_digests"], 1)

    def test_a_cut_resumes_and_damage_or_a_restart_heals(self):
        self.pair("--budget", 100, "--capacity", 20000)
        self.a.cache(URLS[:100])
        self.b.wait_to_know("A", URLS[:100])
        self.relay.cut()
        self.a.cache(URLS[100:110])
        self.b.wait_to_know("A", URLS[:110])
        self.assertEqual(self.b.sibling("A")["full_digests"], 1)

        def damage_once(data):
            self.relay.tamper = lambda data: data
            return data[:-1] + bytes([data[-1] ^ 1])
        wait_until(lambda: self.b.sibling("A")["failures"] == 1, "the cut")
        self.b.wait_for_siblings()
        self.relay.tamper = damage_once
        self.a.cache(URLS[110:200])
        wait_until(lambda: self.b.sibling("A")["full_digests"] == 2, "a full digest")
        self.b.wait_to_know("A", URLS[:200])

        self.a.kill()
        self.a.start().cache(URLS[200:])
        self.b.wait_to_know("A", URLS[200:])
        self.assertEqual(self.b.lookup(URLS[:200]), [[]] * 200)

    def test_a_patch_with_a_wrong_length_does_not_swallow_the_stream(self):
        self.pair()
        endless = b"\x02\x00\xff\xff\x7f"

        def insert_once(data):
            self.relay.tamper = lambda data: data
            return endless + bytes([zlib.crc32(endless) & 0xff]) + data
        self.relay.tamper = insert_once
        wait_until(lambda: self.b.sibling("A")["full_digests"] == 2, "a full digest")
        self.assertIn("a patch has not ended", self.b.log())

    def test_capacity_follows_the_count(self):
        self.pair("--budget", 20)
        urls = [f"http://example.test/{i}" for i in range(20000)]
        self.a.cache(urls)
        self.b.wait_to_know("A", urls)
        self.assertTrue(16000 <= self.a.status()["capacity"] <= 25000)

    def test_a_reader_that_never_reads_is_dropped_and_holds_nobody_up(self):
        self.pair("--budget", 1000, "--capacity", 1000, "--idle-timeout", 600)
        stuck = self.lab.enter_context(socket.socket())
        stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stuck.connect((self.a.host, self.a.port))
        stuck.sendall(b"GET /v1/stream HTTP/1.1\r\nHost: a\r\n\r\n")
        wait_until(lambda: self.a.status()["readers"] == 2, "the second reader")
        events, cached = lru_events([f"http://h/{i}" for i in range(100000)], 1000)
        events += ["del " + url for url in cached[:500]]
        while self.a.status()["sent_bytes"] < 12e6:  # past the kernel's buffers and the journal
            self.a.feed(events)
        self.b.wait_to_know("A", cached[500:])

        stuck.settimeout(30)
        received = sum(len(data) for data in iter(lambda: stuck.recv(1 << 16), b""))
        self.assertLess(received, self.a.status()["sent_bytes"] / 2)
        self.assertGreaterEqual(self.a.status()["readers_lost"], 1)


def resealed(digest, offset, replacement):
    """The digest with other bytes in its header, under a right checksum."""
    header = digest[:offset] + replacement + digest[offset + len(replacement):36]
    return header + struct.pack(">I", zlib.crc32(header)) + digest[40:]


class BadDigests(LabTest):
    def test_each_is_named_and_the_last_good_copy_stays(self):
        a = Peerd(self.lab, "A").start()
        a.cache(URLS)
        good = a.http("/v1/digest").body
        bad = {
            "truncated": good[:-20],
            "fails its checksum": good[:60] + bytes([good[60] ^ 4]) + good[61:],
            "too large": resealed(good, 32, struct.pack(">I", 4 * 10 ** 9)),
            "format version 2": resealed(good, 4, b"\x02"),
            "kind 99": resealed(good, 5, b"\x63"),
            "HTML": b"<html><body>Sign in to continue</body></html>",
        }
        ok = b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n"
        servers = {cause: Scripted(self.lab, ok + good) for cause in bad}
        b = Peerd(self.lab, "B", "--silence", 600,
                  *(f"--sibling=S{i}={s.url}" for i, s in enumerate(servers.values()))).start()
        for i, (cause, digest) in enumerate(bad.items()):
            b.wait_to_know(f"S{i}", URLS)
            servers[cause].response = ok + digest
        for i, (cause, digest) in enumerate(bad.items()):
            wait_until(lambda: cause in (b.sibling(f"S{i}")["error"] or ""), cause)
            self.assertTrue(all(f"S{i}" in names for names in b.lookup(URLS)))
            (self.lab.dir / "digest").write_bytes(digest)
            self.assertIn(cause, run("digestctl", "inspect", self.lab.dir / "digest",
                                     expect=1).stderr)
