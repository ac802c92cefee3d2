"""digest-replay on logs that the test writes."""
import gzip
import lzma

from lab.core import LabTest, run
from lab.traces import lru_events, replay, zipf

KEYS = zipf(30000, 5000, seed=2)


def squid_log(keys):
    return "".join(f"{1700000000 + i}.250 12 127.0.0.1 TCP_MISS/200 900 GET http://h/{key} - "
                   f"HIER_DIRECT/127.0.0.1 text/html\n" for i, key in enumerate(keys))


class Replay(LabTest):
    def results(self, data, *args):
        (self.lab.dir / "log").write_bytes(data)
        return replay(self.lab.dir / "log", "--capacity", 500, *args)

    def test_costs_follow_from_the_counts(self):
        report = self.results(squid_log(KEYS).encode())
        hits = len(KEYS) - sum(e.startswith("add") for e in lru_events(map(str, KEYS), 500)[0])
        by_name = {r["strategy"]: r for r in report["results"]}
        for r in by_name.values():
            self.assertEqual(r["hits"], hits)
            excess = (r["false_positives"] + 2 * r["false_negatives"]) / len(KEYS)
            self.assertAlmostEqual(r["cost"], 3 - 2 * hits / len(KEYS) + excess, places=6)
        self.assertEqual(by_name["cache-first"]["false_positives"], len(KEYS) - hits)
        self.assertLessEqual(by_name["cab"]["worst_segment_bytes_per_request"], 2.5)
        self.assertLess(by_name["cab"]["cost"], by_name["hourly"]["cost"])
        self.assertAlmostEqual(by_name["hourly"]["bytes_per_request"], 8 * (313 + 128) / len(KEYS))

    def test_the_way_a_file_was_saved_changes_nothing(self):
        text = squid_log(KEYS[:3000])
        clean = self.results(text.encode())
        half = text.index("\n", len(text) // 2) + 1
        for data in (gzip.compress(text[:half].encode()) + gzip.compress(text[half:].encode()),
                     lzma.compress(text.encode()), text.encode("utf-16"), text.strip().encode(),
                     text.replace("\n", "\r\n\r\n").encode("utf-8-sig")):
            self.assertEqual(self.results(data), clean)

    def test_defaults_are_stated(self):
        output = run("digest-replay", "-", stdin=squid_log(KEYS)).stdout
        self.assertRegex(output, r"30,000 requests in squid format")
        self.assertRegex(output, r"cab +\d\.\d{4} +\d\.\d\d")

    def test_bad_input_names_its_cause(self):
        for data, cause in ((b"", "empty"),
                            (gzip.compress(squid_log(KEYS).encode())[:-99], "truncated"),
                            (bytes(range(256)) * 9, "binary"), (b"a\n" + b"x" * 10 ** 6, "limit"),
                            (squid_log([1]).replace("GET", "PUT").encode(), "not a GET")):
            self.assertIn(cause, run("digest-replay", "-", stdin=data, expect=1).stderr)
