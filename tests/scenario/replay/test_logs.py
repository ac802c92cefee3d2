"""Whatever its format, and however it was saved, a log gives the same result."""
import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import random
import struct
import tarfile

from lab import logs
from lab.core import LabTest, run, shared
from lab.traces import lru_events, replay

ENTRIES = logs.entries(1200)
URLS = [logs.url(e) for e in ENTRIES if e.method == "GET" and e.status == 200]
FLAGS = ["--capacity", 100, "--strategy", "cab,hourly"]
COUNTING = ["--strategy", "perfect", "--capacity", "300k"]


def zstd(data):
    """One frame of stored blocks, since Python has no zstd."""
    blocks = [data[i:i + 65536] for i in range(0, len(data), 65536)]
    return b"\x28\xb5\x2f\xfd\x00\x38" + b"".join(
        struct.pack("<I", len(block) << 3 | (i == len(blocks) - 1))[:3] + block
        for i, block in enumerate(blocks))


def figures(report):
    names = "hits", "cost", "false_positives", "false_negatives", "bytes_per_request"
    names += ("origin_bytes",)
    return report["requests"], report["skipped"], [[r[n] for n in names] for r in report["results"]]


def counts(report):
    """Requests, objects and their bytes, from a run with COUNTING."""
    return report["requests"], report["objects"], report["results"][0]["origin_bytes"]


class Logs(LabTest):
    @classmethod
    def setUpClass(cls):
        cls.clean = figures(replay("-", *FLAGS, stdin=logs.write("squid", ENTRIES)))

    def save(self, name, data):
        (self.lab.dir / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return self.lab.dir / name

    def check(self, what, data, *flags, more_skipped=0):
        requests, skipped, results = self.clean
        self.assertEqual(figures(replay(self.save("log", data), *FLAGS, *flags)),
                         (requests, skipped + more_skipped, results), what)

    def test_the_clean_log_gives_the_right_counts(self):
        misses = sum(event.startswith("add") for event in lru_events(URLS, 100)[0])
        self.assertEqual(self.clean[:2], (1080, 120))
        self.assertEqual(self.clean[2][0][0], len(URLS) - misses)

    def test_every_format(self):
        for name in logs.FORMATS:
            self.check(name, logs.write(name, ENTRIES), *logs.flags(name))

    def test_any_requests_in_any_format_with_columns_in_any_order(self):
        for seed in range(3):
            rng = random.Random(seed)
            rows = logs.entries(rng.randrange(100, 400), seed)
            files = {name: (logs.write(name, rows), logs.flags(name)) for name in logs.FORMATS}
            for name, container in itertools.product(logs.NAMED, logs.CONTAINERS):
                files[name, container] = logs.write_named(name, container, rows, rng), ()
            wanted = [e for e in rows if e.method == "GET" and e.status == 200]
            sizes = {logs.url(e): e.size for e in wanted}
            for name, (text, flags) in files.items():
                report = replay("-", *COUNTING, *flags, stdin=text)
                self.assertEqual(counts(report), (len(wanted), len(sizes), sum(sizes.values())),
                                 (seed, name))
                self.assertEqual(report["seconds"],
                                 (wanted[-1].time - wanted[0].time).total_seconds(), (seed, name))

    def test_haproxy_without_hosts_gives_both_protocols_one_object(self):
        rows = [e for e in ENTRIES if e.host == "site0.test"]
        wanted = counts(replay("-", *COUNTING, stdin=logs.write("squid", rows)))
        files = [self.save(name, "\n".join(logs.haproxy(e, "", version(e)) for e in part))
                 for name, part, version in [("mixed", rows[:200], lambda e: e.time.second),
                                             ("h2", rows[200:], lambda e: 2)]]
        self.assertEqual(counts(replay(*files, *COUNTING)), wanted)
        sites = "\n".join(logs.haproxy(e, "", e.time.second) for e in ENTRIES)
        self.assertIn("All sites count as one", str(replay("-", *FLAGS, stdin=sites)["warnings"]))

    def test_every_format_with_a_title_and_stray_bytes(self):
        for name in logs.FORMATS:
            text = "Requests, week 11\n\n" + logs.write(name, ENTRIES).replace("\n", " \r\n\r\n")
            data = text.strip().encode("utf-8-sig").replace(b"POST", b"P\xd6ST")
            self.check(name, data, *logs.flags(name), more_skipped=1)

    def test_prefixes_and_envelopes(self):
        names = "squid", "vhost", "classic elb", "haproxy", "caddy", "iis", "csv", "apache string"
        for i, (name, wrapping) in enumerate(itertools.product(names, logs.WRAPPINGS)):
            if i % 3 == 0 or name == "vhost":
                lines = map(logs.WRAPPINGS[wrapping], logs.write(name, ENTRIES).splitlines())
                self.check((name, wrapping), "\n".join(lines), *logs.flags(name))

    def test_compressions_and_encodings(self):
        text = logs.write("csv", ENTRIES)
        for compress in gzip.compress, lzma.compress, bz2.compress, zstd:
            self.check(compress, compress(text[:999].encode()) + compress(text[999:].encode()))
        for encoding in "utf-16", "utf-16-le", "utf-16-be":
            self.check(encoding, gzip.compress(text.encode(encoding)))
        self.check("CR", text.replace("\n", "\r"))
        self.check("copytruncate", "\0" * 100000 + text)

    def test_a_named_format_needs_no_request_in_the_first_lines(self):
        self.check("chatter", "Proxy web started.\n" * 1500 + logs.write("haproxy", ENTRIES),
                   "--format", "haproxy", more_skipped=1500)

    def test_disordered_times(self):
        rng = random.Random(1)
        shuffled = sorted(ENTRIES, key=lambda e: e.time.timestamp() + rng.uniform(0, 300))
        self.assertNotEqual(shuffled, ENTRIES)
        self.check("late lines", logs.write("vhost", shuffled))
        self.check("newest first", logs.write("csv", ENTRIES[::-1]))

    def test_rotated_files_in_any_order(self):
        paths = [self.save("log.2.gz", gzip.compress(logs.write("squid", ENTRIES[:400]).encode())),
                 self.save("log.1", logs.write("caddy", ENTRIES[400:])), self.save("log", "")]
        for order in itertools.permutations(paths):
            self.assertEqual(figures(replay(*order, *FLAGS)), self.clean)
        self.assertNotEqual(figures(replay(*paths[::-1], *FLAGS, "--order", "given")), self.clean)

    def test_logs_of_several_nodes_are_interleaved(self):
        paths = [self.save(f"{i}", logs.write("iis", ENTRIES[i::3])) for i in (2, 1)]
        piped = logs.write("alb", ENTRIES[::3])
        self.assertEqual(figures(replay(*paths, "-", *FLAGS, stdin=piped)), self.clean)

    def test_tables_as_spreadsheets_save_them(self):
        header, *rows = logs.write("tsv", ENTRIES).splitlines()
        self.check("an index with no name", "\n".join(
            ["\t" + header] + [f"{i}\t{row}" for i, row in enumerate(rows)]))
        self.check("joined with cat", "\n".join([header, *rows[:50], header, *rows[50:]]))
        header, *rows = logs.write("csv", ENTRIES).splitlines()
        self.check("line breaks in cells", "\n".join(
            ["sep=,", "Note," + header, ",,,"] + ['"a,\n""b""\nc",' + row for row in rows]))
        self.check("a stray quote", "\n".join([header, '"oops', *rows]), more_skipped=1)

    def test_json_documents_of_any_length(self):
        rows = [{"time": e.time.isoformat(), "method": e.method, "url": logs.url(e), "ip": e.client,
                 "status": e.status, "bytes": e.size, "note": '}],"\\' * 60} for e in ENTRIES]
        for indent in None, 1:
            self.check("an array", json.dumps(rows, indent=indent))
            self.check("a wrapper", json.dumps({"count": 1200, "Records": rows}, indent=indent))
        self.check("indented objects", "\r\n".join(json.dumps(r, indent=2) for r in rows))
        self.check("a wrapper a line", "\n".join(json.dumps({"records": rows[i:i + 7]})
                                                 for i in range(0, 1200, 7)).encode("utf-16"))

    def test_names_and_values(self):
        for layout in ("time:{}\tmethod:{}\turi:{}\tstatus:{}\tsize:{}\tua:a b=c",
                       'at=info ts="{}" msg="a \\"url=b\\"" method={} url="{}" status={} bytes={}',
                       'time={}, method={}, url="{}", status={}, bytes={}, ua=a b'):
            self.check(layout, "\n".join(layout.format(e.time.isoformat(), e.method, logs.url(e),
                                                       e.status, e.size) for e in ENTRIES))

    def test_the_advice_for_a_table_without_a_header_works(self):
        text = "\n".join(f"{e.status}|{e.time.timestamp():.0f}|{logs.url(e)}|{e.method}|{e.size}"
                         for e in ENTRIES)
        self.assertIn("--field url=3", run("digest-replay", "-", stdin=text, expect=1).stderr)
        self.check("numbers", text, *(f"--field={role}={i + 1}" for i, role in
                                      enumerate(["status", "time", "url", "method", "size"])))

    def test_a_quoted_cell_of_any_length(self):
        header, first, *rows = logs.write("csv", ENTRIES).splitlines()
        prose = ", ".join(["some words"] * (header.count(",") + 2)) + "\n"
        self.check("long", "\n".join(["note," + header, f'"{prose * 3000}",{first}',
                                      *("," + row for row in rows)]))
        dump = "QUJD\n" * 3000
        for end in "\n", "\r":
            text = end.join(["url,status,note", "/a,200,", f'/b,200,"{dump}"', "/c,200,"])
            report = replay("-", *COUNTING, stdin=text)
            self.assertEqual((report["requests"], report["skipped"]), (3, 0))

    def test_a_log_that_marks_only_its_hits(self):
        text = '{"url":"/a"}\n' * 3 + '{"url":"/a","cacheHit":true}\n'
        self.assertEqual(replay("-", *COUNTING, stdin=text)["logged_hit_ratio"], 0.25)

    def test_rows_of_one_request_get_a_warning(self):
        for second, warned in ("/a,r1", True), ("/a,r2", False), ("/b,r1", False):
            report = replay("-", *COUNTING, stdin=f"url,request_id\n/a,r1\n{second}\n")
            self.assertEqual("request id" in str(report["warnings"]), warned)

    def test_a_date_that_could_go_either_way_is_not_guessed(self):
        text = logs.write("csv", ENTRIES)
        self.check("day first", text.replace("2025-03-14", "14/03/2025")
                   .replace("2025-03-15", "15/03/2025"))
        text = text.replace("2025-03-14", "3/4/2025").replace("2025-03-15", "3/5/2025")
        self.assertIn("standard input:2: the date 3/4/2025",
                      run("digest-replay", "-", stdin=text, expect=1).stderr)
        self.check("month first", text, "--date-order", "mdy")

    def test_stripped_queries_get_a_warning(self):
        text = logs.write("squid", ENTRIES)
        for data, warned in (text, False), (text.replace("w=1,2&h=3", ""), True):
            done = run("digest-replay", "-", *FLAGS, stdin=data)
            self.assertEqual("strip_query_terms" in done.stdout + done.stderr, warned)

    def test_what_cannot_be_read_names_its_cause(self):
        text = logs.write("squid", ENTRIES).encode()
        archive = io.BytesIO()
        with tarfile.open(fileobj=archive, mode="w:gz") as tar:
            tar.add(self.save("log", text))
        truncated = [(compress(text)[:-9], "truncated")
                     for compress in (gzip.compress, lzma.compress, bz2.compress, zstd)]
        for data, cause, *flags in truncated + [
                (archive.getvalue(), "tar archive"), (b"\n\n", "empty"),
                (text + b"x" * 300000, "input:1201: the line is longer than the limit of 256 KiB"),
                (b"Dear reader,\nthis is prose.\n", "--log-format"),
                (b"a,b\n1,2\n3,4\n", "--field url=NAME"), (b'{"a":1}\n' * 3, "--field url=NAME"),
                (b'{"message":"served","a":1}\n' * 3, "--field url=NAME"),
                (b'{"rows":[{"url":"/a"},{"url":"/b"}]}', "jq -c '.MEMBER[]'"),
                (b"page,when\n/a,1741946400\n/b,1741946401\n", "--field url=NAME"),
                (b"/a?b,1741946400,GET\n/b?c,1741946401,GET\n", "--field url=NAME"),
                (b'{"request":"GET","status":200}\n' * 3, "--field url=NAME"),
                (b'[2025-03-14T10:00:00Z] "GET /a HTTP/2" 200 - 0 1000 5\n', "--log-format"),
                (b'[14/Mar/2025:10:00:00 +0000] ::1 TLSv1 a "GET /a HTTP/1.1" 200\n',
                 "--log-format"),
                (b'::1 - - [14/Mar/2025:10:00:00 +0000] "GET /a HTTP/1.1" 200 0.003 9\n',
                 "--log-format"),
                (b"a," * 1024 + b"url\n" + b"1," * 1024 + b"/a\n",
                 "1,025 columns, and the limit is 1,024"),
                (b"#Fields: " + b"a " * 1024 + b"cs-uri\n" + b"1 " * 1024 + b"/a\n",
                 "1,025 columns, and the limit is 1,024"),
                (b"url,b\n/a,2\n", 'no field "when"', "--field", "time=when"),
                (text, "1,200 not in the format (first at line 1)", "--format", "elb")]:
            self.assertIn(cause, run("digest-replay", "-", *flags, stdin=data, expect=1).stderr)

    def test_the_most_columns(self):
        for header, separator in ("", ","), ("#Fields: ", " "):
            text = header + f"a{separator}" * 1023 + "url\n" + f"1{separator}" * 1023 + "/a\n"
            self.assertEqual(replay("-", *COUNTING, stdin=text)["requests"], 1)

    def test_layouts_of_real_logs_give_their_counts(self):
        for folder in "cases/", "cases/formats/":
            with shared(folder + "expected.tsv").open() as table:
                for name, *wanted in list(csv.reader(table, delimiter="\t"))[1:]:
                    self.assertEqual(counts(replay(shared(folder + name), *COUNTING)),
                                     tuple(map(int, wanted)), name)
        self.assertEqual(counts(replay(shared("traces/lancache-wow.log.xz"), *COUNTING))[:2],
                         (12868, 12864))

    def test_real_logs_give_their_counts(self):
        for name, count in {"apache-combined.log.xz": 9946, "apache-beats.log": 4,
                            "nginx-beats.log": 6, "combined-shop.log": 956, "iis-big.log": 210,
                            "combined-bad-line.log": 3, "caddy-compose.log": 4, "haproxy.log": 10,
                            "varnishncsa.log": 1}.items():
            self.assertEqual(replay(shared("logs/" + name), *FLAGS)["requests"], count, name)
        self.assertRegex(run("digest-replay", shared("logs/squid-logstash.log"), expect=1).stderr,
                         "no usable request.*1 a tunnel.*1 aborted.*1 a status")
        self.assertIn("binary",
                      run("digest-replay", shared("logs/ats-squid-binary.blog"), expect=1).stderr)
