"""digest-replay's verdict, and its reports for people and for scripts."""
import contextlib
import csv
import html.parser
import io
import json
import os
import pty
import subprocess
import unittest

from lab.browser import Browser
from lab.core import SANITIZED, LabTest, program, run
from lab.traces import replay, zipf

POPULAR = "".join(f"k{key}\n" for key in zipf(20000, 4000, seed=3))
AWKWARD_NAME = "=1+1,\"<img src=x onerror=alert(1)>&amp;'\x1b[31m é.log"

# The parts of charts that are empty, or stick out of their picture.
MISDRAWN = """[...document.querySelectorAll('svg > *')].filter(e => {
    const box = e.getBBox(), view = e.ownerSVGElement.viewBox.baseVal;
    return !(box.width + box.height > 0) || box.x < 0 || box.y < 0 ||
        box.x + box.width > view.width || box.y + box.height > view.height;
}).map(e => e.outerHTML)"""


def verdict(keys, *flags):
    return replay("-", *flags, stdin=keys)["verdict"]


class Verdict(unittest.TestCase):
    def test_the_default_run_states_its_terms_and_peerd_takes_its_advice(self):
        output = run("digest-replay", "-", stdin=POPULAR).stdout
        for line in (r"20,000 requests in keys format", r"--capacity sets it", r"2\.5 bytes",
                     r"cab +\d\.\d{4} +\d\.\d\d", r"Supposing 2 lru caches", "Peering pays"):
            self.assertRegex(output, line)
        self.assertLessEqual(max(map(len, output.splitlines())), 100)
        command, *flags = output.splitlines()[-1].split()
        run(command, "--check", "--name", "a", *flags)

    def test_it_picks_the_smallest_budget_that_gets_nearly_all_the_gain(self):
        report = replay("-", "--nodes", 2, "--capacity", 400, "--strategy", "cab,none", "--budget",
                        "400,0.1,40,2", stdin=POPULAR)
        alone = report["results"][1]["cost"]
        gains = {r["budget"]: alone - r["cost"] for r in report["results"][::2]}
        self.assertLess(gains[2], 0.95 * max(gains.values()))
        self.assertEqual(report["verdict"]["peerd_flags"],
                         "--strategy cab --budget 40 --miss-penalty 3")

    def test_it_says_when_not_to_peer(self):
        once = "".join(f"k{i}\n" for i in range(5000))
        few_objects = "".join(f"k{i % 7}\n" for i in range(5000))
        for keys, flags, why in ((once, [], "even perfect knowledge"),
                                 (few_objects, [], "already hit"),
                                 (POPULAR, ["--miss-penalty", 1], "even perfect knowledge"),
                                 (POPULAR, ["--budget", 0.001], "larger --budget")):
            said = verdict(keys, *flags)
            self.assertEqual((said["answer"], said["peerd_flags"]), ("do-not-peer", None))
            self.assertIn(why, said["reasons"][0])

    def test_it_says_when_it_cannot_tell(self):
        self.assertIn("hourly sent nothing", run("digest-replay", "--generate", "2k").stdout)
        self.assertEqual(verdict("a\nb\na\n")["answer"], "unknown")
        self.assertEqual(verdict(POPULAR, "--strategy", "perfect")["answer"], "unknown")
        self.assertEqual(verdict(POPULAR, "--nodes", 2, "--strategy", "consistent-hash")["answer"],
                         "unknown")

    def test_it_says_where_consistent_hashing_wins(self):
        loop = "".join(f"k{i % 601}\n" for i in range(20000))  # fits only in all caches together
        said = verdict(loop, "--nodes", 4, "--capacity", 200)
        self.assertTrue(said["consistent_hashing_wins"])
        self.assertIn("Consistent hashing wins:", " ".join(said["reasons"]))
        roomy = verdict(POPULAR, "--nodes", 2, "--capacity", 5000, "--budget", 200)
        self.assertFalse(roomy["consistent_hashing_wins"])
        self.assertIn("No cache filled", " ".join(roomy["reasons"]))


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


class Reports(LabTest):
    def setUp(self):
        super().setUp()
        self.enterContext(contextlib.chdir(self.lab.dir))
        self.page = self.lab.dir / "report.html"

    def write_logs(self, name):
        """Two traces, the first with a bad line. Returns the arguments that play them."""
        (self.lab.dir / name).write_text("1 2 0 0\nnonsense\n" + "".join(
            f"{key} 1 0 0\n" for key in zipf(9000, 2000, seed=1)))
        (self.lab.dir / "second").write_text("".join(f"{i} 1 0 0\n" for i in range(6000)))
        return [name, "second", "--format", "arc", "--capacity", 200]

    def test_csv_has_the_figures_of_json(self):
        for flags, table in (([], "results"), (["--timeline"], "timeline"),
                             (["--staleness"], "staleness")):
            flags = ["--generate", "9k", "--capacity", 200, "--strategy", "cab,hourly", *flags]
            rows = csv.DictReader(io.StringIO(run("digest-replay", *flags, "--csv").stdout))
            self.assertEqual(list(rows), [
                {name: value if isinstance(value, str) else json.dumps(value)
                 for name, value in row.items()} for row in replay(*flags)[table]])

    def test_a_file_name_stays_text(self):
        flags = [*self.write_logs(AWKWARD_NAME), "--timeline"]
        report = replay(*flags, "--html", self.page)
        self.assertEqual(report["skipped_by_reason"]["malformed"],
                         {"count": 1, "first_file": AWKWARD_NAME, "first_line": 2})
        page = Page(self.page.read_text())
        self.assertNotIn("img", page.tags)
        self.assertIn(AWKWARD_NAME.replace("\x1b", "?"), page.text)
        done = run("digest-replay", *flags, "--csv")
        self.assertEqual(next(csv.DictReader(io.StringIO(done.stdout)))["file"], "'" + AWKWARD_NAME)
        self.assertIn("Skipped 1", done.stderr)
        self.assertNotIn("\x1b", run("digest-replay", *flags).stdout + done.stderr)

    def test_a_name_that_is_not_utf8_spoils_no_report(self):
        report = replay(*self.write_logs(os.fsdecode(b"caf\xe9")), "--html", self.page)
        self.assertEqual(report["skipped_by_reason"]["malformed"]["first_file"], "caf?")
        self.assertIn("From caf?, second", Page(self.page.read_text()).text)

    def test_a_page_changes_no_result(self):
        flags = ["--generate", "5k", "--capacity", 200]
        self.assertEqual(replay(*flags)["results"], replay(*flags, "--html", self.page)["results"])

    def test_the_page_takes_the_place_of_nothing_else(self):
        first, *rest = self.write_logs("first")
        before = (self.lab.dir / first).read_text()
        refusal = run("digest-replay", "--html", first, *rest, expect=1).stderr
        self.assertIn("not a web page", refusal)
        self.assertEqual((self.lab.dir / first).read_text(), before)
        self.page.write_text("last week's")
        run("digest-replay", "absent.log", "--html", self.page, expect=1)
        self.assertEqual(self.page.read_text(), "last week's")
        for path, cause in (("no/where.html", "No such file"), (".", "directory"),
                            ("/dev/full", "No space")):
            self.assertIn(cause, run("digest-replay", *rest, "--html", path, expect=1).stderr)

    def test_progress_shows_on_a_terminal_only(self):
        flags = ["--generate", "40k", "--strategy", "perfect"]
        self.assertEqual(run("digest-replay", *flags).stderr, "")
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        subprocess.run([program("digest-replay"), *flags], stdout=subprocess.DEVNULL, stderr=theirs,
                       env=dict(os.environ, TERM="xterm"), check=True)
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # EIO is a terminal's end of file
            while chunk := os.read(ours, 4096):
                shown += chunk
        self.assertRegex(shown.decode(), r"\[#+ +\] +41%  16,384 requests")
        self.assertTrue(shown.endswith(b"\r\x1b[K"))

    def check_page_in_a_browser(self):
        report = replay(*self.write_logs(AWKWARD_NAME), "--staleness", "--html", self.page)
        browser = Browser(self.lab)
        browser.open(self.page)
        self.assertEqual(browser.errors(), [])
        self.assertEqual(browser.evaluate("performance.getEntriesByType('resource').length"), 0)
        self.assertEqual(browser.texts("img, script"), [])
        self.assertIn("<img src=x onerror=alert(1)>&amp;", browser.texts("#inputs")[0])
        self.assertEqual(browser.texts("#verdict h2"), [report["verdict"]["headline"]])
        self.assertLessEqual({"Cost by strategy", "Cost against budget", "Digest size, in bits",
                              "Update interval, in requests", "Hit ratio",
                              "False negatives, of all requests"}, set(browser.texts("figcaption")))

        costs = [r["cost"] for r in report["results"]]
        self.assertEqual(browser.texts(".scene:last-of-type td:nth-child(2)"),
                         [f"{cost:.4f}" for cost in costs])
        widths = browser.evaluate("[...document.querySelectorAll('.scene:last-of-type .bar')]"
                                  ".map(bar => bar.getBoundingClientRect().width)")
        self.assertEqual(len(widths), len(costs))
        for width, cost in zip(widths, costs):
            self.assertAlmostEqual(width / max(widths), cost / max(costs), places=2)

        for width in 1100, 360:
            browser.resize(width)
            self.assertLessEqual(browser.evaluate("document.documentElement.scrollWidth"), width)
            self.assertEqual(browser.evaluate(MISDRAWN), [])

    if not SANITIZED:  # the other tests make the same page under the sanitizers
        test_the_page_in_a_browser = check_page_in_a_browser
