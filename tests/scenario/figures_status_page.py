"""peerd's status page, in a real browser."""
from lab.browser import Browser
from lab.core import LabTest, wait_until
from lab.peerd import Peerd
from lab.servers import Scripted
from lab.traces import lru_events, zipf

MARKUP = "</td><img src=x onerror=document.title='run'><script>document.title='run'</script>"


class StatusPage(LabTest):
    def test_it_shows_the_node_live_and_outside_text_stays_text(self):
        rude = Scripted(self.lab, b"HTTP/1.1 500 X\r\nContent-Type: text/plain\r\n\r\n"
                        + MARKUP.encode())
        b = Peerd(self.lab, "B").start()
        a = Peerd(self.lab, "A", "--sibling", f"B={b.url}", "--sibling", f"rude={rude.url}",
                  "--capacity", 1000).start()
        browser = Browser(self.lab)
        browser.open(a.url + "/")
        wait_until(lambda: f"HTTP 500: {MARKUP}" in browser.texts("td"), "the sibling's words")
        self.assertEqual(browser.texts("img, td script"), [])
        self.assertEqual(browser.evaluate("document.title"), "A · peerd")

        a.feed(lru_events([f"http://h/{n}" for n in zipf(30000, 9000, seed=5)], 1000)[0])
        wait_until(lambda: browser.texts("dd")[1].startswith("30,000"), "the page to follow")
        wait_until(lambda: browser.evaluate(
            "[...document.querySelectorAll('path')].every(p => p.getTotalLength() > 0)"), "lines")
        self.assertEqual(len(browser.texts("figure")), 6)
        self.assertEqual(browser.texts("td")[:2], ["B", "up"])
        self.assertEqual(browser.errors(), [])
        browser.resize(380)
        self.assertLessEqual(browser.evaluate("document.documentElement.scrollWidth"), 380)

        a.stop()
        wait_until(lambda: "not answering" in browser.texts("#problems")[0], "the warning")
