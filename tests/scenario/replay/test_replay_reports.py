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
from lab.replay import KEYS, LOG, logged_by_cache, size_of, squid_log
from lab.traces import replay, zipf

POPULAR = "".join(f"k{key}\n" for key in zipf(20000, 4000, seed=3))
AWKWARD_NAME = "=1+1,\"<img src=x onerror=alert(1)>&amp;'\x1b[31m é.log"

# The parts of charts that are empty, or stick out of their picture.
MISDRAWN = """[...document.querySelectorAll('svg > *')].filter(e => {
    const box = e.getBBox(), view = e.ownerSVGElement.viewBox.baseVal;
    return !(box.width + box.height > 0) || box.x < 0 || box.y < 0 ||
        box.x + box.width > view.width || box.y + box.height > view.height;
}).map(e => e.outerHTML)"""

# The elements of a selector that reach past the right edge of the screen.
CUT_OFF = """[...document.querySelectorAll(arguments[0])].filter(
    e => e.getBoundingClientRect().right > document.documentElement.clientWidth
).map(e => e.outerHTML)"""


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


class Evidence(unittest.TestCase):
    def declined(self, log, *flags):
        said = verdict(log, *flags)
        self.assertEqual((said["answer"], said["peerd_flags"]), ("unknown", None))
        self.assertNotEqual(verdict(log, *flags, "--trust-log")["answer"], "unknown")
        return said

    def test_a_log_without_hits_gets_a_format_that_gives_a_verdict(self):
        said = self.declined("".join(
            f'::1 - - [14/Mar/2025:10:00:00 +0000] "GET /{key} HTTP/1.1" 200 9\n' for key in KEYS))
        self.assertIn("does not say what was a hit", said["reasons"][0])
        rows = [line.split() for line in logged_by_cache(KEYS, 500).splitlines()]
        for proxy, line in (("nginx", '::1 {0} GET 200 9 {1} "0.1" "max-age=99999" h/{2}\n'),
                            ("varnish", '::1 [14/Mar/2025:10:00:00 +0000] GET 200 9 {1} '
                                        '"max-age=99999" h/{2}?a=1\n')):
            log = "".join(line.format(row[0], row[3][4:-4], row[6][9:]) for row in rows)
            report = replay("-", "--log-format", said["log_formats"][proxy], stdin=log)
            self.assertEqual((report["verdict"]["answer"], report["objects"], report["warnings"]),
                             ("peer", len(set(KEYS)), []), proxy)

    def test_a_proxy_that_caches_despite_the_logged_header(self):
        rows = (line.split() for line in logged_by_cache(KEYS, 500).splitlines())
        log = "time,cache,cache-control,url\n" + "".join(
            f"{row[0]},{row[3][4:-4]},no-store,{row[6]}\n" for row in rows)
        self.assertIn("--field cache-control=-", self.declined(log)["reasons"][0])
        self.assertEqual(verdict(log, "--field", "cache-control=-")["answer"], "peer")

    def test_a_log_of_two_objects_is_not_told_not_to_peer(self):
        said = self.declined(logged_by_cache([1, 2] * 900, 9))
        self.assertIn("only 2 objects", said["reasons"][0])

    def test_hits_that_the_simulation_cannot_match(self):
        self.assertIn("variants, lifetimes", self.declined(LOG)["reasons"][0])
        roomy = logged_by_cache(KEYS, 5000)
        self.assertIn("Give --capacity", self.declined(roomy)["reasons"][0])
        self.assertEqual(verdict(roomy, "--capacity", 5000, "--nodes", 3)["answer"], "peer")


class OperatorsUnits(unittest.TestCase):
    FLAGS = ("-", "--nodes", 3, "--capacity", 300, "--price-per-gb", 80, "--sibling-price-per-gb",
             10, "--trust-log")

    def test_savings_follow_from_the_results(self):
        report = replay(*self.FLAGS, stdin=LOG)
        alone, *_, peerd = rows = report["savings"]
        self.assertEqual([r["alternative"] for r in rows],
                         ["none", "hourly", "consistent-hash", "peerd"])
        for r in rows:
            for name in "origin_bytes", "origin_fetches":
                self.assertAlmostEqual(r[name + "_saved"], 1 - r[name] / alone[name])
            between = r["sibling_bytes"] + r["peering_bytes"] + r["lease_bytes"]
            self.assertEqual(r["bytes_between_nodes"], between)
            self.assertAlmostEqual(r["money"], (80 * r["origin_bytes"] + 10 * between) / 1e9)

        text = run("digest-replay", *self.FLAGS, stdin=LOG).stdout
        self.assertLess(text.index("Origin bytes saved"), text.index("cost"))
        self.assertRegex(text, f"Origin fetches +{alone['origin_fetches']:,} .* "
                               f"{peerd['origin_fetches']:,}\n")
        monthly = (alone["money"] - peerd["money"]) * 30 * 86400 / report["seconds"]
        self.assertRegex(text, f"Money saved in 30 days .* {monthly:.2f}\n")

    def test_the_advice_has_leases_and_gives_the_figures_shown(self):
        report = replay(*self.FLAGS, stdin=LOG)
        flags = report["verdict"]["peerd_flags"].split()
        self.assertEqual(flags[-6:],
                         ["--collapse", "5", "--keep", "always", "--packet-overhead", "104"])
        run("peerd", "--check", "--name", "a", *flags)
        again, = replay(*self.FLAGS, *flags, stdin=LOG)["results"]
        self.assertLessEqual(again.items(), report["savings"][-1].items())
        self.assertEqual({(r["collapse"], r["keep"]) for r in report["results"]}, {(None, None)})

    def test_the_advice_is_what_setup_writes_or_says_why_not(self):
        roomy = verdict(logged_by_cache(KEYS, 5000), "--nodes", 2, "--capacity", 5000, "--budget",
                        2.5)
        self.assertEqual(roomy["keep"], "always")
        self.assertIn("the settings that digestctl setup writes", " ".join(roomy["reasons"]))
        self.assertNotIn("--keep hot", " ".join(roomy["reasons"]))
        full = verdict(logged_by_cache(KEYS, 300), "--nodes", 3, "--capacity", 300)
        self.assertEqual((full["keep"], full["budget"]), ("always", 10))
        self.assertRegex(" ".join(full["reasons"]), "setup's own settings.*would cut.*--keep hot")

    def test_assumptions_start_with_a_guessed_capacity(self):
        guessed = verdict(LOG, "--field", "origin-time=-")["assumptions"]
        self.assertIn("capacity is a guess", guessed[0])
        told = verdict(LOG, "--capacity", 300, "--ttl", 600, "--origin-time", 2)["assumptions"]
        for words in "guess", "Nothing expires", "origin answers at once":
            self.assertIn(words, " ".join(guessed))
            self.assertNotIn(words, " ".join(told))


class Understanding(unittest.TestCase):
    def test_it_shows_the_roles_an_example_and_the_counts(self):
        report = replay("-", "--strategy", "perfect", stdin=LOG)
        self.assertEqual((report["objects"], report["objects_exact"], report["bytes"]),
                         (len(set(KEYS)), True, sum(map(size_of, KEYS))))
        reading, = report["readings"]
        self.assertEqual((reading["format"], reading["object"]), ("squid", f"http://h/{KEYS[0]}"))
        text = run("digest-replay", "-", "--strategy", "perfect", stdin=LOG).stdout
        self.assertRegex(text, rf"\nsize .* {size_of(KEYS[0])}\b")
        self.assertIn(f"{len(set(KEYS)):,} objects", text)

    def test_many_objects_are_estimated(self):
        keys = "".join(f"{i % 200000}\n" for i in range(300000))
        report = replay("-", "--strategy", "none", "--capacity", 10, stdin=keys)
        self.assertFalse(report["objects_exact"])
        self.assertAlmostEqual(report["objects"] / 200000, 1, delta=0.02)

    def test_implausible_counts_are_warned_of(self):
        for keys, words in (([1, 2] * 50, "only 2 objects"), (range(200), "No object is asked")):
            warning, = replay("-", stdin=squid_log(keys))["warnings"]
            self.assertIn(words, warning)
        self.assertEqual(replay("-", stdin=squid_log(KEYS[:500]))["warnings"], [])

    def test_the_logs_own_hit_ratio_stands_beside_ours(self):
        log = squid_log([1, 2, 3, 4] * 2).replace("TCP_MISS", "TCP_HIT", 2)
        self.assertIn("own hit ratio is 25.0%. Simulated, it is 50.0%",
                      run("digest-replay", "-", stdin=log).stdout)

    def test_what_the_log_says_of_caching_is_played(self):
        """One object is asked for ten times, a second apart."""
        def play(first, later, *flags):
            log = "time,url,cache_control,upstream_response_time\n" + "".join(
                f"{1700000000 + i},/a,{later if i else first}\n" for i in range(10))
            return replay("-", "--nodes", 2, "--strategy", "consistent-hash", *flags,
                          stdin=log)["results"][0]
        self.assertEqual(play("no-store,", "no-store,")["origin_fetches"], 10)
        self.assertEqual(play("max-age=3,", ",", "--ttl", 100)["origin_fetches"], 4)
        self.assertEqual(play("public,3.5", ",", "--origin-time", 0.1)["collapsed_requests"], 3)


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
                {name: "" if value is None else value if type(value) is str else json.dumps(value)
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

    def check_page_on_a_phone(self):
        report = replay(*OperatorsUnits.FLAGS, "--html", self.page, stdin=LOG)
        browser = Browser(self.lab)
        browser.open(self.page)
        self.assertEqual(browser.texts("figcaption")[:4],
                         ["Origin bytes", "Origin fetches", "Peak origin fetches a second",
                          "Bytes between nodes"])
        self.assertEqual(len(set(browser.texts("dd"))), len(browser.texts("dt")))
        self.assertEqual(browser.texts("pre"), ["peerd " + report["verdict"]["peerd_flags"]])
        browser.resize(360)
        self.assertEqual(browser.evaluate(CUT_OFF, "#savings td, #reading td, pre span, .bars span,"
                                          ".scene td:nth-child(-n+3)"), [])
        self.assertEqual(browser.evaluate(MISDRAWN), [])

    if not SANITIZED:  # the other tests make the same page under the sanitizers
        test_the_page_on_a_phone = check_page_on_a_phone
        test_the_page_in_a_browser = check_page_in_a_browser
