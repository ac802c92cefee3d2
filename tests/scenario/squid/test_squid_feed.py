"""Squid's files and helper protocol, without Squid: the cases that are hard to make it produce."""
import fcntl
import hashlib
import signal
import struct
import subprocess
import time

from lab.core import LabTest, program, run, shared, wait_until
from lab.peerd import Peerd
from lab.servers import Scripted


def key(url):
    return hashlib.md5(b"\x01" + url.encode()).digest()


def store_line(action, number, url, expires=4_000_000_000, logged_key=None, method="GET"):
    return (f"1700000000.000 {action} 00 {number:08X} {(logged_key or key(url)).hex().upper()}  200"
            f" 1700000000 -1 {expires} text/html; charset=utf-8 10/10 {method} {url}\n")


def swap_record(op, number, url, flags=0):
    return struct.pack("=B3xi5qHH16s4x", op, number, 0, 0, 4_000_000_000, 0, 10, 1, flags,
                       key(url))


class Feed(LabTest):
    def setUp(self):
        super().setUp()
        self.log = self.lab.dir / "store.log"
        self.peerd = Peerd(self.lab, "A", "--squid-store-log", self.log, "--capacity", 100000)

    def append(self, text, path=None):
        with open(path or self.log, "a") as log:
            log.write(text)

    def expect(self, held, gone=()):
        def advertised():
            (self.lab.dir / "digest").write_bytes(self.peerd.http("/v1/digest").body)
            lines = run("digestctl", "inspect", self.lab.dir / "digest", "--test", *held, *gone)
            return [line[:-2] for line in lines.stdout.splitlines() if line.endswith("1")]
        wait_until(lambda: advertised() == list(held), f"exactly {held}")

    def test_a_replaced_object_stays_and_a_released_one_goes(self):
        self.peerd.start()  # before the log exists
        private = bytes(range(16))
        self.append(store_line("SWAPOUT", 0, "http://h/a") + store_line("SWAPOUT", 1, "http://h/a")
                    + store_line("RELEASE", 0, "http://h/a", logged_key=private)
                    + store_line("SWAPOUT", 2, "http://h/b")
                    + store_line("RELEASE", 2, "http://h/b", logged_key=private)
                    + store_line("SWAPOUT", 3, "http://h/head", method="HEAD")
                    + "garbage\n" + store_line("SWAPOUT", 4, "http://h/c"))
        self.expect(["http://h/a", "http://h/c"], ["http://h/b", "http://h/head"])
        self.assertEqual(self.peerd.status()["feeds"]["squid"]["store_log"]["bad_lines"], 1)

    def test_an_object_leaves_when_it_expires(self):
        self.peerd.start()
        now = int(time.time())
        self.append(store_line("SWAPOUT", 0, "http://h/brief", now + 4)
                    + store_line("SWAPOUT", 1, "http://h/stale", now - 1)
                    + store_line("SWAPOUT", 2, "http://h/long", now + 999))
        self.expect(["http://h/brief", "http://h/long"], ["http://h/stale"])
        self.expect(["http://h/long"], ["http://h/brief"])

    def test_rotation_truncation_and_split_lines_lose_nothing(self):
        urls = [f"http://h/{i}" for i in range(5)]
        lines = [store_line("SWAPOUT", i, url) for i, url in enumerate(urls)]
        self.append(lines[0] + lines[1][:30])
        self.peerd.start()
        self.append(lines[1][30:])
        self.expect(urls[:2])
        old = self.log.rename(self.lab.dir / "store.log.1")
        self.log.touch()
        time.sleep(0.2)
        self.append(lines[2], old)  # Squid has yet to reopen
        self.append(lines[3])
        self.expect(urls[:4])
        self.log.write_text(lines[4])  # truncated, and at once as long as it was
        self.expect(urls)

    def test_swap_state_gives_what_was_cached_before(self):
        state = self.lab.dir / "swap.state"
        state.write_bytes(struct.pack("=B3xii60x", 3, 2, 72) + swap_record(1, 0, "http://h/a")
                          + swap_record(1, 1, "http://h/b") + swap_record(1, 2, "http://h/c")
                          + swap_record(2, 1, "http://h/b")
                          + swap_record(1, 3, "http://h/no-cache", 2) + b"\x01 partial")
        self.peerd.start("--squid-swap-state", state)
        self.expect(["http://h/a", "http://h/c"], ["http://h/b", "http://h/no-cache"])
        self.append(store_line("RELEASE", 0, "?", logged_key=bytes(16)))
        self.expect(["http://h/c"], ["http://h/a"])

    def test_a_file_that_is_no_swap_state_is_named(self):
        (self.lab.dir / "state").write_text("x" * 200)
        self.peerd.start("--squid-swap-state", self.lab.dir / "state")
        self.assertIn("state: not a swap.state", self.peerd.log())

    def test_a_store_that_the_manager_left_out_is_asked_for_again(self):
        manager = Scripted(self.lab, b"HTTP/1.1 200 OK\r\n\r\n"
                                     b"Start Time:\tMon, 01 Jan 2024 00:00:00 GMT\n")
        self.peerd.start("--squid-manager", f"{manager.host}:{manager.port}",
                         "--squid-access-log", self.lab.dir / "access.log")

        def types():
            return self.peerd.status()["feeds"]["squid"]["stores"]["types"]
        self.assertEqual(types(), "memory")
        manager.response += (b"Store Directory #0 (rock): /r\nMaximum Size: 1024 KB\n"
                             b"Maximum slots: 63\n")
        self.append(store_line("SWAPOUT", 0, "http://h/a"))
        self.append("1.000 0 ::1 TCP_MISS/200 9 GET http://h/a - HIER_DIRECT/h -\n",
                    self.lab.dir / "access.log")
        wait_until(lambda: types() == "rock, memory", "the rock store")
        self.expect(["http://h/a"])

    def test_captured_access_logs(self):
        lines = shared("squid/access.requester.log").read_text()
        lines += shared("squid/access.sibling.log").read_text()
        self.peerd.start("--squid-access-log", self.lab.dir / "access.log",
                         "--sibling", f"B=http://{self.lab.new_host()}:9")
        self.append(lines, self.lab.dir / "access.log")
        wait_until(lambda: self.peerd.status()["requests"] == 7,
                   "every GET but a sibling's miss, and no ICP query")
        self.assertEqual([self.peerd.sibling("B")[k] for k in ("hits", "false_hits")], [1, 2],
                         "Squid asks no sibling for the request with no-cache")

    def test_a_path_that_squid_conf_cannot_hold_is_refused(self):
        self.peerd.start("--squid-access-log", self.lab.dir / "a\nhttp_access allow all")
        self.assertIn("cannot hold the path", self.peerd.ctl("config", "squid", expect=1).stderr)

    def test_lookups_go_on_while_the_configuration_is_written(self):
        """A lease on squid.conf holds up the thread that opens it, as a slow resolver would."""
        conf = self.lab.dir / "squid.conf"
        conf.touch()
        self.peerd.start("--squid-conf", conf)
        self.addCleanup(signal.signal, signal.SIGIO, signal.signal(signal.SIGIO, signal.SIG_IGN))
        admin, gone = self.peerd.connect(), self.peerd.connect()
        with open(conf) as held:
            fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            admin.sendall(b"lookup http://h/1\nconfig squid\nlookup http://h/2\n")
            gone.sendall(b"config squid\n")
            gone.close()
            wait_until(lambda: fcntl.fcntl(held, fcntl.F_GETLEASE) != fcntl.F_WRLCK, "the open")
            self.assertEqual(self.peerd.lookup(["http://h/3"]), [[]])
            self.assertEqual(admin.recv(100), b"ok -\n")
        with admin.makefile() as replies:
            self.assertIn("# Peering for A", replies.readline())
            self.assertEqual(replies.readline(), "ok -\n")


class Helper(LabTest):
    def test_it_decodes_once_and_answers_every_line(self):
        a = Peerd(self.lab, "A", "--budget", 100).start()
        b = Peerd(self.lab, "B", "--sibling", f"A={a.url}", "--sibling", f"A2={a.url}").start()
        a.cache(["http://h/q?a=%20b"])
        b.wait_to_know("A", ["http://h/q?a=%20b"])
        b.wait_to_know("A2", ["http://h/q?a=%20b"])
        questions = ["1 http://h/q?a=%2520b -", "2 http://h/other -", "3", "4 " + "x" * 300000,
                     "5 http://h/%0Aadd%20http://h/injected -"]
        answers = run("peerd-squid-helper", b.socket, stdin="\n".join(questions) + "\n").stdout
        self.assertEqual(sorted(sorted(line.split()) for line in answers.splitlines()),
                         [["1", "OK", "peerd_=A", "peerd_=A2"]] + [[n, "ERR"] for n in "2345"])
        self.assertEqual(b.status()["objects"], 0)

    def test_it_stays_up_without_peerd(self):
        with subprocess.Popen([program("peerd-squid-helper"), self.lab.dir / "absent"], text=True,
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                              stderr=subprocess.DEVNULL) as helper:
            for number in range(3):
                print(number, "http://h/ -", file=helper.stdin, flush=True)
                self.assertEqual(helper.stdout.readline(), f"{number} ERR\n")
        self.assertEqual(helper.returncode, 0)
