"""peerd's status page, in a real browser, and the view of a mesh that has a released node."""
from lab.browser import Browser
from lab.core import LabTest, wait_until
from lab.peerd import Peerd
from lab.release import OLDEST, build_release
from lab.savings import json_response, mesh_nodes, proxy_setting, scripted_proxy, sibling_fetches
from lab.servers import Scripted
from lab.traces import lru_events, zipf

MARKUP = "</td><img src=x onerror=document.title='run'><script>document.title='run'</script>"

# The text of whatever is cut off, needs scrolling sideways, or is too small to read.
UNREADABLE = """[...document.querySelectorAll('h1, p, dt, dd, small, li, td, .card')].filter(e =>
    e.getBoundingClientRect().right > innerWidth || e.scrollWidth > e.clientWidth + 1 ||
    parseFloat(getComputedStyle(e).fontSize) < 12).map(e => e.textContent)"""


class StatusPage(LabTest):
    def test_it_shows_the_node_and_the_mesh_live_and_outside_text_stays_text(self):
        rude = Scripted(self.lab, b"HTTP/1.1 500 X\r\nContent-Type: text/plain\r\n\r\n"
                        + MARKUP.encode())
        rude.after["/v1/status"] = json_response(
            {"version": MARKUP, "siblings": [{"name": MARKUP, "state": "down", "error": MARKUP}]})
        a, b = Peerd(self.lab, "A", "--capacity", 1000), Peerd(self.lab, "B")
        proxy = proxy_setting(scripted_proxy(self.lab))
        a.start("--sibling", f"B={b.url},{proxy}", "--sibling", f"rude={rude.url},{proxy}")
        b.start("--sibling", f"A={a.url},{proxy}").wait_for_siblings()
        b.feed(sibling_fetches("A", ["http://h/b"], None))
        browser = Browser(self.lab)
        browser.open(a.url + "/")
        wait_until(lambda: f"HTTP 500: {MARKUP}" in browser.texts("td"), "the sibling's words")
        wait_until(lambda: f"rude cannot hear {MARKUP}: {MARKUP}" in browser.texts("#unheard li"),
                   "the sibling's status")
        self.assertEqual(browser.texts("img, td script, li script"), [])
        self.assertEqual(browser.evaluate("document.title"), "A · peerd")
        self.assertEqual(browser.texts("#mesh tr:nth-child(2) td")[:5],
                         ["B", "ok", "1", "unknown", "100.0%"])

        a.feed(sibling_fetches("B", [f"http://h/b{n}" for n in range(1500)], 20000))
        a.feed(lru_events([f"http://h/{n}" for n in zipf(30000, 9000, seed=5)], 1000)[0])
        wait_until(lambda: browser.texts("#digest dd")[1].startswith("31,500"), "new figures")
        fetches, size, share, up = browser.texts("#result dd")
        misses = a.status()["savings"]["misses"]
        self.assertRegex(fetches, "^1,500in ")
        self.assertRegex(size, "^30.0 MBin ")
        self.assertEqual(share, f"{1500 / misses:.1%}1,500 of {misses:,}")
        self.assertEqual(up, "1 of 2" + "1 down")
        self.assertRegex(browser.texts("#problems li")[0], "^rude is down")
        wait_until(lambda: browser.evaluate(
            "[...document.querySelectorAll('path')].every(p => p.getTotalLength() > 0)"), "lines")
        self.assertEqual(len(browser.texts("figure")), 7)
        self.assertEqual(browser.texts("#siblings td")[:2], ["B", "up"])
        self.assertEqual(browser.errors(), [])
        for width in 1100, 768, 320:
            browser.resize(width, 640)
            self.assertEqual(browser.evaluate(UNREADABLE), [])
            self.assertLessEqual(browser.evaluate("document.documentElement.scrollWidth"), width)
            self.assertLess(browser.evaluate(
                "document.querySelector('#problems li').getBoundingClientRect().top"), 640)

        a.stop()
        wait_until(lambda: "not answering" in browser.texts("#problems")[0], "the warning")


class ReleasedNode(LabTest):
    def test_it_is_shown_as_such_with_what_it_can_tell(self):
        a, old, gone = (Peerd(self.lab, name) for name in ("A", "old", "gone"))
        with build_release(OLDEST).selected():
            old.start("--sibling", f"A={a.url}", "--sibling", f"gone={gone.url}")
        a.start("--sibling", f"old={old.url}")
        old.feed([*sibling_fetches("A", ["http://h/1"], None), "miss http://h/2"])
        wait_until(lambda: old.sibling("A")["up"], "the released node to hear A")
        node = mesh_nodes(a)["old"]
        self.assertEqual([other["name"] for other in node["unheard"]], ["gone"])
        self.assertRegex(a.ctl("mesh").stdout, r"\nold +degraded +0.1.0 \(earlier release\) .* "
                                               r"1 of 2 +unknown +unknown +50.0%\n")
        self.assertRegex(old.ctl("status").stdout, r"\Aorigin fetches saved +unknown\n")
