"""cab-fp between real daemons, and its wire format against a second implementation."""
import re
import time

from lab.core import SANITIZED, TOP, LabTest, run, wait_until
from lab.fingerprints import Reader
from lab.peerd import Peerd
from lab.servers import Relay
from lab.traces import lru_events, replay, shared_keys, zipf

ABSENT = [f"http://absent.test/{i}" for i in range(20000)]


def urls_of(keys):
    return [f"http://example.test/{key}" for key in keys]


class Format(LabTest):
    def test_both_readers_agree_with_the_manuals_vectors(self):
        vectors = re.findall(r"^((?:[0-9a-f]+\n)+)= (\d+) (\d+) (\w+) (.*)$",
                             (TOP / "doc/internals/fingerprints.md").read_text(), re.MULTILINE)
        self.assertEqual(len(vectors), 8)
        urls = [f"http://example.org/{n}" for n in range(1, 61)]
        reader, stream = Reader(), b""
        for message, count, buckets, checksum, objects in vectors:
            spans = [span.split("-") for span in objects.split()]
            expected = [any(int(s[0]) <= n <= int(s[-1]) for s in spans) for n in range(1, 61)]
            reader.feed(bytes.fromhex(message))
            self.assertEqual((reader.count, reader.n, reader.sum()),
                             (int(count), int(buckets), int(checksum, 16)))
            self.assertEqual([reader.says_yes(url) for url in urls], expected)

            stream += bytes.fromhex(message)
            (self.lab.dir / "digest").write_bytes(stream)
            answers = run("digestctl", "inspect", self.lab.dir / "digest", "--test", *urls).stdout
            self.assertEqual([line.endswith("\t1") for line in answers.splitlines()], expected)

    def test_a_second_reader_follows_a_daemon(self):
        a = Peerd(self.lab, "A", "--strategy", "cab-fp", "--idle-rate", 100000).start()
        b = Peerd(self.lab, "B", "--sibling", f"A={a.url}").start()  # or polls would be free
        b.wait_for_siblings()
        reader = Reader()
        reader.feed(a.http("/v1/digest").body)

        def feed_and_follow(events):
            a.feed(events)
            reader.feed(a.http(f"/v1/patch?since={reader.epoch:016x}-{reader.version}").body)

        events, cached = lru_events(urls_of(zipf(12000, 20000, seed=4)), 3000)
        events += [f"{verb} {url}" for url in ABSENT[:40] for verb in ("get", "add", "purge")]
        events += [f"{verb} {url}" for url in cached[:2000] for verb in ("del", "get")]
        for start in range(0, len(events), 100):
            feed_and_follow(events[start:start + 100])
        wait_until(lambda: not a.status()["pending"], "the last changes")
        feed_and_follow([])

        self.assertEqual(reader.count, 1000)
        self.assertTrue(all(map(reader.says_yes, cached[2000:])))
        self.assertLessEqual({"short", "split", "merge", "from the oldest"}, set(reader.seen))
        joiner = Reader()
        joiner.feed(a.http("/v1/digest").body)
        self.assertEqual(joiner.buckets, reader.buckets)


class Link(LabTest):
    def check_link(self, keys, capacity, *flags):
        urls = urls_of(keys)
        events, cached = lru_events(urls, capacity)
        started = time.monotonic()
        a = Peerd(self.lab, "A", "--strategy", "cab-fp", *flags).start()
        relay = Relay(self.lab, a)
        b = Peerd(self.lab, "B", "--sibling", f"A={relay.url}").start()
        b.wait_for_siblings()
        joining = relay.bytes
        a.feed(events)
        b.wait_to_know("A", cached, timeout=120)

        sent = relay.bytes - joining
        self.assertLessEqual(sent, 2.5 * len(urls) + 64 * (time.monotonic() - started))
        self.assertEqual((b.sibling("A")["failures"], b.sibling("A")["full_digests"]), (0, 1))
        false_positives = sum(map(bool, b.lookup(ABSENT))) / len(ABSENT)
        self.assertLess(false_positives, 0.02)
        predicted, = replay("-", "--capacity", capacity, "--strategy", "cab-fp",
                            stdin="\n".join(urls))["results"]
        self.assertAlmostEqual(predicted["bytes_per_request"] * len(urls) / sent, 1, delta=0.05)
        print(f"# {sent / len(urls):.3f} bytes a request, {false_positives:.2%} false positives")

    def test_a_generated_trace_with_automatic_capacity(self):
        self.check_link(zipf(60000, 50000, seed=1), 2000)

    def test_scarab(self):
        self.check_link(shared_keys("scarab.keys.xz", 50000 if SANITIZED else None), 4000,
                        "--capacity", 4000)

    def test_a_mesh_changes_over_one_node_at_a_time(self):
        a, b = Peerd(self.lab, "A", "--budget", 20), Peerd(self.lab, "B", "--budget", 20)
        b.start("--strategy", "cab-fp", "--sibling", f"A={a.url}")
        b.cache(urls_of(range(100)))
        for first, strategy in ((100, "cab"), (200, "cab-fp"), (300, "cab")):
            a.start("--strategy", strategy, "--sibling", f"B={b.url}")
            a.cache(urls_of(range(first, first + 100)))
            a.wait_to_know("B", urls_of(range(100)))
            b.wait_to_know("A", urls_of(range(first, first + 100)))
            self.assertEqual(b.sibling("A")["strategy"], strategy)
            a.stop()
