"""What the sanitizers would upset: a mesh with the first release, a false clock, and memory."""
import email.utils
import glob
import os
import pathlib
import re
import resource
import time
import unittest.mock

from lab.core import LabTest
from lab.leases import Node, sibling_flag, total, wait_for_members
from lab.peerd import Peerd
from lab.release import OLDEST, build_release

URL = "http://example.test/object"


class BesideARelease(LabTest):
    def test_a_released_node_supplies_copies_but_owns_no_key(self):
        old, west, east = (Peerd(self.lab, name) for name in ("old", "west", "east"))
        with build_release(OLDEST).selected():
            old.start(sibling_flag(west), sibling_flag(east))
        nodes = [Node(peerd.start("--collapse=120", sibling_flag(old), sibling_flag(other)))
                 for peerd, other in [(west, east), (east, west)]]
        for node in nodes:
            wait_for_members(node.connect(), 1)
        old.cache([URL])
        west.wait_to_know("old", [URL])
        self.assertEqual(nodes[0].acquire(URL), "sibling default old")

        for url in (f"{URL}{i}" for i in range(30)):
            self.assertEqual(nodes[0].acquire(url), "origin")
            waiting = nodes[1].start(url)
            nodes[0].tell(f"add {url}")
            self.assertEqual(nodes[1].answer(waiting), "sibling default west")
        self.assertEqual(total(nodes, "lease_members"), 2)
        # The C client and the proxies know a peerd without leases by these words.
        self.assertEqual(Node(old).connect().query(f"acquire 1 {URL}"),
                         'error there is no command "acquire"')


class Clock(LabTest):
    def test_a_step_of_two_hours_and_back_leaves_the_copies_advertised(self):
        library = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        if not library:
            self.skipTest("libfaketime is not installed")
        offset = self.lab.dir / "offset"

        def step(text):
            offset.with_name("new").write_text(text)
            offset.with_name("new").rename(offset)
        step("+0")
        west = Peerd(self.lab, "west")
        with unittest.mock.patch.dict(os.environ, LD_PRELOAD=library[0], FAKETIME_NO_CACHE="1",
                                      FAKETIME_TIMESTAMP_FILE=str(offset), DONT_FAKE_MONOTONIC="1"):
            node = Node(west.start()).connect()
        urls = [f"{URL}{i}" for i in range(1000)]
        node.tell(*[f"add-until {int(time.time()) + 3600} {url}" for url in urls])
        step("+2h")
        self.assertGreater(email.utils.parsedate_to_datetime(
            west.http("/healthz").headers["Date"]).timestamp(), time.time() + 7000)
        time.sleep(3)  # expiry passes over every key within a second
        step("+0")
        self.assertEqual(node.status()["objects"], len(urls))
        Peerd(self.lab, "east").start(sibling_flag(west)).wait_to_know("west", urls)


class Memory(LabTest):
    def test_an_idle_connection_to_the_socket_costs_a_few_kilobytes(self):
        count = min(4000, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 100)
        peerd = Peerd(self.lab, "a").start()

        def resident_kb():
            status = pathlib.Path(f"/proc/{peerd.process.pid}/status").read_text()
            return int(re.search(r"VmRSS:\s*(\d+)", status)[1])
        before = resident_kb()
        for _ in range(count):
            link = peerd.connect()
            link.sendall(f"lookup {URL}\n".encode() * 500)
            with link.makefile("rb") as replies:
                self.assertEqual(replies.read(500 * 5), b"ok -\n" * 500)
        self.assertLess((resident_kb() - before) / count, 8)
