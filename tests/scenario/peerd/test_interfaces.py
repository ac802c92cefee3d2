"""One daemon's command line, config file, socket and HTTP routes, and digestctl."""
import json
import socket

from lab.core import LabTest, run
from lab.peerd import Peerd


class Settings(LabTest):
    def check(self, text, expect):
        (self.lab.dir / "peerd.conf").write_text(text)
        return run("peerd", "-c", self.lab.dir / "peerd.conf", "--check", expect=expect).stderr

    def test_errors_give_file_line_cause_and_cure(self):
        for line, message in {
            "budget = 2,5": 'budget "2,5" is not a number; write 2.5',
            "budget = 0": "out of range",
            "budget = nan": "not a number",
            "budjet = 1": 'no setting "budjet"',
            "capacity = 1.5": "not a whole number",
            "just words": "write key = value",
            "strategy = best": "choose from cab",
            "listen = 127.0.0.1": "has no port",
            "sibling = http://127.0.0.1:1": "NAME=http://ADDR:PORT",
            "sibling = a b=http://127.0.0.1:1": "needs a name",
            "sibling = B=http://127.0.0.1:1,icp=70000": "from 1 to 65535",
            "sibling = B=http://127.0.0.1:1,proxy=a b:1": "no valid host",
            "sibling = first=http://127.0.0.1:2": "repeats the name",
        }.items():
            with self.subTest(line):
                error = self.check(f"# comment\n\nsibling = first=http://127.0.0.1:1\n{line}\n", 1)
                self.assertIn("peerd.conf:4: ", error)
                self.assertIn(message, error)

    def test_a_file_means_the_same_however_it_was_saved_and_flags_override_it(self):
        far = self.lab.new_host()
        text = (f"[peerd]\n  budget = 4  # bytes\n\tidle_rate: '32'\n; note\n"
                "capacity\xa0=\xa02k\n"
                f"miss-penalty = 5\nsibling = B=http://{far}:9/{'p' * 300}, icp=5")
        for i, data in enumerate([text.encode(), text.replace("\n", "\r\n").encode("utf-8-sig"),
                                  text.replace("\n", "\r").encode(), text.encode("utf-16")]):
            (self.lab.dir / "conf").write_bytes(data)
            status = Peerd(self.lab, f"N{i}", "--budget", 7, "-c", self.lab.dir / "conf") \
                .start().status()
            self.assertEqual([status["budget"], status["idle_rate"], status["capacity"]],
                             [7, 32, 2000])
            self.assertEqual(status["siblings"][0]["url"], f"http://{far}:9/{'p' * 300}")

    def test_bad_usage_exits_2(self):
        for name, *args in (["peerd", "--nope"], ["peerd", "--budget"], ["peerd", "stray"],
                            ["digestctl"], ["digestctl", "lookup"], ["digestctl", "dance"],
                            ["digestctl", "inspect", "file", "--test"]):
            self.assertIn("--help", run(name, *args, expect=2).stderr)

    def test_a_second_daemon_leaves_the_first_alone(self):
        first = Peerd(self.lab, "A").start()
        self.assertIn("is in use", run("peerd", "--socket", first.socket, "--listen",
                                       f"{self.lab.new_host()}:{first.port}", expect=1).stderr)
        self.assertIn("already in use", run("peerd", "--socket", self.lab.dir / "s", "--listen",
                                            f"{first.host}:{first.port}", expect=1).stderr)
        self.assertEqual(first.status()["name"], "A")


class OneDaemon(LabTest):
    def setUp(self):
        super().setUp()
        self.peerd = Peerd(self.lab, "A", "--capacity", 10000, "--full-digests", 20).start()

    def test_the_socket_is_pipelined_and_events_report_at_sync(self):
        connection = self.peerd.connect()
        connection.sendall(b"add http://h/1\r\nadd\nlookup http://h/1\nnonsense\nsync\nsync\n"
                           b"lookup " + b"x" * 300000 + b"\nlookup http://h/2\n")
        connection.shutdown(socket.SHUT_WR)
        self.assertEqual(connection.makefile().read().splitlines(), [
            "ok -", 'error there is no command "nonsense"',
            "error refused 1 event; the first: the URL is missing", "ok",
            "error the line is longer than the limit of 256 KiB", "ok -"])
        self.assertEqual(self.peerd.status()["objects"], 1)

    def test_a_client_that_never_reads_is_held_back_alone(self):
        stuck = self.peerd.connect()
        stuck.settimeout(1)
        with self.assertRaises(socket.timeout):
            stuck.sendall(b"status\n" * 3000000)
        self.assertEqual(len(self.peerd.lookup([f"http://h/{i}" for i in range(50000)])), 50000)

    def test_feed_applies_the_good_lines_and_names_the_first_bad_one(self):
        text = "\ufeffadd http://h/1\r\n\r\nput http://h/2\r\nget http://h/1\r\nadd HTTP://H:80/1"
        self.assertIn("standard input:3: ", self.peerd.ctl("feed", stdin=text, expect=1).stderr)
        status = self.peerd.status()
        self.assertEqual([status[k] for k in ("objects", "requests", "hits")], [1, 1, 1])
        self.assertRegex(self.peerd.ctl("status").stdout, r"objects +1, ")
        self.assertEqual(json.loads(self.peerd.ctl("lookup", "--json", "http://h/1").stdout),
                         [{"url": "http://h/1", "siblings": []}])

    def test_a_client_that_polls_gets_patches(self):
        self.peerd.cache(["http://h/1"])
        full = self.peerd.http("/v1/digest")
        etag = full.headers["ETag"]
        self.assertEqual(self.peerd.http("/v1/digest", {"If-None-Match": etag}).status, 304)

        self.peerd.feed(["del http://h/1", "add http://h/2"])
        patch = self.peerd.http("/v1/patch?since=" + etag.strip('"'))
        delta = self.peerd.http("/v1/digest", {"If-None-Match": etag, "A-IM": "cabdigest"})
        self.assertEqual((patch.status, delta.status, delta.body), (200, 226, patch.body))
        self.assertLess(len(patch.body), 20)
        (self.lab.dir / "saved").write_bytes(full.body + patch.body)
        self.assertEqual(run("digestctl", "inspect", self.lab.dir / "saved", "--test", "-",
                             stdin="http://h/1\nhttp://h/2\n").stdout,
                         "http://h/1\t0\nhttp://h/2\t1\n")

        self.assertEqual(self.peerd.http("/v1/patch?since=1-1").body[:4], b"CABD")
        self.assertEqual(self.peerd.http("/v1/patch").status, 400)

    def test_other_routes_and_the_limit_on_full_digests(self):
        self.assertEqual(self.peerd.http("/healthz").status, 200)
        self.assertEqual(self.peerd.http("/absent").status, 404)
        self.assertEqual(self.peerd.http("/v1/digest", method="POST").status, 405)
        self.assertIn(b"\npeerd_capacity 10000\n", self.peerd.http("/metrics").body)
        statuses = [self.peerd.http("/v1/digest").status for _ in range(40)]
        self.assertEqual(statuses[:20], [200] * 20)
        self.assertIn(429, statuses)
