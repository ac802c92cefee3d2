"""Changing siblings while running: reloads, orders, purges, ranking, DNS and IPv6."""
import glob
import json
import os
import signal
import socket
import unittest.mock

from lab.core import LabTest, free_port, wait_until
from lab.peerd import Peerd

URLS = [f"http://example.test/{i}?a=b&c" for i in range(40)]


class ThreeNodes(LabTest):
    def setUp(self):
        super().setUp()
        self.a, self.b = (Peerd(self.lab, name, "--capacity", 10000).start() for name in "AB")
        for peerd in (self.a, self.b):
            peerd.cache(URLS)
        self.file = self.lab.dir / "peerd.conf"
        self.both = f"sibling = A={self.a.url}\nsibling = B={self.b.url},proxy=8080"
        self.file.write_text(self.both)
        self.c = Peerd(self.lab, "C", "-c", self.file).start()
        self.c.wait_for_siblings()

    def test_a_reload_keeps_the_other_copies_and_a_bad_one_changes_nothing(self):
        self.file.write_text(f"budget = 9\ncapacity = 77\nsibling = A={self.a.url}\n"
                             f"sibling = D={self.b.url}\n")
        self.c.process.child.send_signal(signal.SIGHUP)
        self.c.wait_to_know("D", URLS)
        self.assertEqual(sorted(self.c.lookup(URLS[:1])[0]), ["A", "D"])
        self.assertEqual((self.a.status()["joins"], self.c.sibling("A")["failures"]), (1, 0))
        self.assertIn("capacity has changed, but takes effect only at a restart", self.c.log())

        self.file.write_text("budget = 1\nbudget = lots\n")
        self.assertIn("peerd.conf:2: ", self.c.ctl("reload", expect=1).stderr)
        self.assertEqual(self.c.status()["budget"], 9)
        self.assertEqual(sorted(self.c.lookup(URLS[:1])[0]), ["A", "D"])

    def test_pause_resume_and_resync(self):
        self.c.ctl("pause", "A")
        self.c.ctl("reload")
        self.assertEqual(self.c.lookup(URLS[:1]), [["B"]])
        self.assertEqual(self.c.sibling("A")["state"], "paused")
        self.a.cache(["http://h/meanwhile"])
        self.c.ctl("resume", "A")
        self.c.wait_to_know("A", ["http://h/meanwhile"])
        before = self.c.sibling("B")["full_digests"]
        self.c.ctl("resync", "B")
        wait_until(lambda: self.c.sibling("B")["full_digests"] == before + 1, "a full digest")
        self.assertIn('no sibling "Z"', self.c.ctl("pause", "Z", expect=1).stderr)

    def test_a_purged_object_is_not_fetched_back_until_the_hold_ends(self):
        self.c.cache(URLS[:2])
        self.c.ctl("purge", URLS[0])
        self.assertEqual(self.c.status()["objects"], 1)
        self.c.feed(["add " + URLS[0], "del " + URLS[0]])
        self.assertEqual(self.c.lookup(URLS[:2]), [[], ["A", "B"]])

        self.file.write_text(self.both + "\npurge-hold = 1\nmax-purges = 1000")
        self.c.ctl("reload")
        self.c.ctl("purge", "-", URLS[1], stdin="\n".join(f"http://h/{i}" for i in range(9000)))
        self.assertLess(self.c.status()["purges_held"], 1300)
        self.c.wait_to_know("A", URLS[1:2])

    def test_siblings_are_ranked_by_outcomes_and_cost(self):
        self.c.feed(["outcome A hit", "outcome A miss", "outcome B hit"] * 10)
        self.assertEqual(self.c.lookup(URLS[:1]), [["B", "A"]])
        self.file.write_text(self.both + ",cost=2.5")
        self.c.ctl("reload")
        self.assertEqual(self.c.lookup(URLS[:1]), [["A", "B"]])

        self.c.feed(["outcome A miss"] * 200)
        connection = self.c.connect()
        replies = connection.makefile()
        probes = 0
        for url in URLS * 8:
            connection.sendall(f"lookup {url}\n".encode())
            if "A" in replies.readline():
                probes += 1
                connection.sendall(b"outcome A miss\n")
        self.assertTrue(1 <= probes <= 32, probes)

    def test_lookups_with_addresses(self):
        answer = json.loads(self.c.http("/v1/lookup?url=http://example.test/1?a=b%26c").body)
        proxies = {"A": f"{self.a.host}:3128", "B": f"{self.b.host}:8080"}
        self.assertEqual(list(answer), ["siblings"])
        self.assertCountEqual(answer["siblings"],
                              [{"name": name, "proxy": proxy} for name, proxy in proxies.items()])
        connection = self.c.connect()
        connection.sendall(f"locate {URLS[0]}\n".encode())
        listed = [f"{name}={proxy}" for name, proxy in proxies.items()]
        self.assertIn(connection.makefile().readline(),
                      [f"ok {','.join(order)}\n" for order in (listed, listed[::-1])])


class Addresses(LabTest):
    def test_siblings_follow_a_dns_name(self):
        wrapper = [path for below in ("", "*/") for path in
                   glob.glob(f"/usr/lib*/{below}libnss_wrapper.so")]
        if not wrapper:
            self.skipTest("nss_wrapper is not installed")
        nodes = [Peerd(self.lab, name) for name in "ABC"]
        a, b, c = nodes
        hosts = self.lab.dir / "hosts"

        def publish(*members):
            new = hosts.with_name("new")
            new.write_text("".join(f"{peerd.host} peers.test\n" for peerd in members))
            stamp = hosts.stat().st_mtime + 10 if hosts.exists() else 10 ** 9
            os.utime(new, (stamp, stamp))  # the wrapper looks at whole seconds
            new.rename(hosts)
        publish(a, b)
        for peerd in nodes:
            peerd.port = a.port
        for peerd in (b, c):
            peerd.start().cache(URLS)
        twin = Peerd(self.lab, "twin", "--name", "C")
        twin.port = a.port
        twin.start()
        with unittest.mock.patch.dict(
                os.environ, LD_PRELOAD=wrapper[0], NSS_WRAPPER_HOSTS=str(hosts),
                NSS_WRAPPER_DISABLE_DEEPBIND="1", UV_THREADPOOL_SIZE="1",
                ASAN_OPTIONS=os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"):
            a.start("--sibling-dns", f"http://peers.test:{a.port},proxy=81",
                    "--resolve-interval", 0.1, "--collapse", 1)

        def listed():
            return [(s["name"], s["proxy"]) for s in a.status()["siblings"]]
        a.wait_to_know("B", URLS)
        self.assertEqual(listed(), [("B", b.host + ":81")])
        self.assertIn('peerd_sibling_up{sibling="B"} 1', a.http("/metrics").body.decode())
        publish(c, a, b)
        a.wait_to_know("C", URLS)
        self.assertEqual(b.status()["joins"], 1)
        publish(c, a)
        wait_until(lambda: listed() == [("C", c.host + ":81")], "B to leave")
        a.ctl("resync", "C")
        publish(c, a, twin)
        wait_until(lambda: sorted(name for name, _ in listed()) == sorted([c.host, twin.host]),
                   "two of one name to go by their addresses")

    def test_ipv6(self):
        try:
            with socket.socket(socket.AF_INET6) as probe:
                probe.bind(("::1", 0))
        except OSError:
            self.skipTest("this host has no IPv6 loopback")
        listen = f"[::1]:{free_port('127.0.0.1')}"
        Peerd(self.lab, "A", "--listen", listen, "--allow", "::1").start().cache(URLS)
        b = Peerd(self.lab, "B", "--sibling", f"A=http://{listen}").start()
        b.wait_to_know("A", URLS)
        self.assertEqual(b.sibling("A")["proxy"], "[::1]:3128")
