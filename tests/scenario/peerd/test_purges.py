"""Purges between real peerds, with a stand-in for each one's proxy on its socket."""
import json
import time

from lab.core import program, wait_until
from lab.leases import PurgeTest, sibling_flag, wait_for_members
from lab.peerd import Peerd

URL = "http://example.org/a"


class Holds(PurgeTest):
    def test_with_no_setting_a_purge_bars_old_copies_and_not_new_ones(self):
        a, b, c = self.mesh()
        b.tell(f"add {URL}", f"fetched 5000 {URL}")
        a.peerd.wait_to_know("b", [URL])
        a.tell(f"invalidate 1000 {URL}")
        wait_for_members(a, 2)
        self.assertEqual(a.acquire(URL), "origin")
        c.tell(f"add {URL}")
        self.assertEqual(a.acquire(URL), "origin", "c's copy is of unknown age")
        c.tell(f"add {URL}", f"fetched 0 {URL}")
        self.assertEqual(a.acquire(URL), "sibling default c")
        self.assertEqual(a.query(f"lookup {URL}"), "ok -")
        self.assertEqual(b.status()["objects"], 1)
        self.assertIn("1 are held", a.peerd.ctl("doctor", expect=None).stdout)

    def test_outdated_bars_the_siblings_copies_and_keeps_our_own(self):
        a, b = self.relaying_mesh(size=2)
        self.assertEqual([b.fetch(URL), a.fetch(URL)], ["origin", "sibling default b"])
        time.sleep(0.01)
        a.tell(f"outdated {URL}")
        self.assertEqual(a.acquire(URL), "origin")
        self.assertEqual((a.status()["objects"], a.status()["purges_sent"]), (1, 0))


class Relay(PurgeTest):
    def test_a_purge_reaches_every_proxy_and_the_new_copy_is_fetched_once(self):
        a, b, c = proxies = self.relaying_mesh()
        for proxy in proxies:
            proxy.fetch(URL)
        a.tell(f"purge {URL}", "ban obj.http.tag ~ x")
        self.assertEqual(a.fetch(URL), "origin")
        for proxy in b, c:
            self.assertEqual([proxy.apply(), proxy.apply()],
                             [f"purge {URL}", "ban obj.http.tag ~ x"])
            self.assertEqual(proxy.fetch(URL), "sibling default a")
        self.assertEqual([p.status()["purges_sent"] for p in proxies], [2, 0, 0])

    def test_a_fetch_that_a_purge_overtook_is_purged_again(self):
        a, b = self.relaying_mesh(size=2)
        self.assertEqual(b.acquire(URL), "origin")
        a.tell(f"purge {URL}")
        self.assertEqual(b.apply(), f"purge {URL}")
        b.tell(f"add {URL}", f"fetched 60000 {URL}")
        self.assertEqual(b.apply(), f"purge {URL}")
        self.assertEqual((b.status()["objects"], b.status()["purges_repeated"]), (0, 1))

    def test_a_node_catches_up_although_both_peerds_were_killed(self):
        a, b = self.relaying_mesh(size=2)
        b.peerd.kill()
        urls = [f"{URL}/{n}" for n in range(3000)]
        a.tell(*(f"purge {url}" for url in urls))
        state = a.peerd.dir / "state/state"
        wait_until(lambda: urls[-1].encode() in state.read_bytes(), "a to save its log")
        a.restart()
        b.peerd.start()
        b.connect()
        applied = "\n".join(b.apply(500) for _ in range(6))
        self.assertEqual(applied.splitlines(), [f"purge {url}" for url in urls])
        self.assertEqual(b.status()["purge_gaps"], 0)

    def miss_purges(self, *flags):
        a, b = self.relaying_mesh("--purge-log=1000", *flags, size=2)
        b.fetch(URL)
        b.peerd.stop()
        a.tell(f"purge {URL}", *(f"purge {URL}/{n}" for n in range(50)))
        b.peerd.start()
        b.connect()
        wait_until(lambda: b.status()["purges_missed"] == 1, "b to find the gap")
        self.assertIn("missed purges that sibling a's purge-log no longer holds", b.peerd.log())
        return b

    def test_a_node_that_missed_purges_shares_only_newer_copies(self):
        b = self.miss_purges()
        self.assertIn("this node missed purges", b.peerd.ctl("doctor", expect=1).stdout)
        b.tell("add http://x/unknown", "add http://x/old", "fetched 100000 http://x/old")
        self.assertEqual(b.status()["objects"], 0)
        b.fetch("http://x/new")
        self.assertEqual(b.status()["objects"], 1)

    def test_or_it_flushes_its_proxy_and_shares_again(self):
        b = self.miss_purges("--missed-purges=flush")
        self.assertEqual(b.apply(), "flush")
        wait_until(lambda: b.status()["purges_missed"] == 0, "b to trust its proxy")
        b.tell("add http://x/unknown")
        self.assertEqual(b.status()["objects"], 1)

    def test_what_cannot_travel_is_refused_and_still_held(self):
        a, _ = self.relaying_mesh(size=2)
        a.send(f"purge {URL}/{'x' * 20000}")
        self.assertIn("siblings take at most 16384", a.query("sync"))
        a.send(f"purge {URL} HTTP/1.1")
        self.assertIn("has a space", a.query("sync"))
        status = a.status()
        self.assertEqual([status[f"purges_{n}"] for n in ("sent", "refused", "held")], [0, 2, 2])

    def test_a_node_without_the_secret_can_purge_nothing(self):
        (self.lab.dir / "secret").write_text("0123456789abcdef" * 4 + "\n")
        a, b = (Peerd(self.lab, name, "--purge-siblings") for name in "ab")
        a.start(sibling_flag(b))
        b.start(sibling_flag(a), "--secret-file", self.lab.dir / "secret")
        done = a.ctl("purge", "--all", "--timeout=1", URL, expect=1)
        self.assertRegex(done.stdout, r"b +NOT CONFIRMED")
        wait_until(lambda: "secret" in (b.sibling("a")["error"] or ""), "b to refuse a")
        self.assertEqual(b.status()["purges_received"], 0)


class Command(PurgeTest):
    def purge_all(self, proxy, *args):
        log = self.lab.dir / "purge.json"
        process = self.lab.spawn([program("digestctl"), "-s", proxy.peerd.socket, "--json",
                                  "purge", "--all", *args], log)

        def finish():
            status = process.child.wait(60)
            nodes, _ = json.JSONDecoder().raw_decode(log.read_text()[log.read_text().index("["):])
            return status, {node["name"]: node["confirmed"] for node in nodes}
        return finish

    def test_it_waits_for_every_proxy(self):
        proxies = self.relaying_mesh()
        finish = self.purge_all(proxies[0], "--timeout=60", URL)
        self.assertEqual([proxy.apply() for proxy in proxies], [f"purge {URL}"] * 3)
        self.assertEqual(finish(), (0, {"a": True, "b": True, "c": True}))

    def test_it_fails_and_names_a_node_that_did_not_confirm(self):
        a, b, c = self.relaying_mesh()
        c.peerd.kill()
        finish = self.purge_all(a, "--timeout=3", URL)
        self.assertEqual([a.apply(), b.apply()], [f"purge {URL}"] * 2)
        self.assertEqual(finish(), (1, {"a": True, "b": True, "c": False}))

    def test_without_all_it_stays_on_this_node(self):
        a, _ = self.relaying_mesh(size=2)
        a.peerd.ctl("purge", URL)
        self.assertEqual((a.status()["purges_held"], a.status()["purges_sent"]), (1, 0))

    def test_it_needs_the_setting(self):
        done = Peerd(self.lab, "a").start().ctl("purge", "--all", URL, expect=1)
        self.assertIn("does not have purge-siblings set", done.stderr)
