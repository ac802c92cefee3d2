"""peerd and digestctl say so when something has not worked."""
import os
import pathlib
import resource
import socket
import time

from lab.core import LabTest, run, wait_until
from lab.peerd import Peerd

URLS = [f"http://example.test/{i}" for i in range(2000)]


class Settings(LabTest):
    def test_check_agrees_with_a_start_about_directories(self):
        here = self.lab.dir
        (here / "file").touch()
        for flag, path, cause in (("--socket", "absent/s", "No such file"),
                                  ("--socket", "file/s", "not a directory"),
                                  ("--state-dir", "absent/state", "No such file"),
                                  ("--state-dir", "file", "not a directory")):
            self.assertIn(cause, run("peerd", "--check", flag, here / path, expect=1).stderr)
        run("peerd", "--check", "--socket", here / "s", "--state-dir", here / "new/")
        self.assertFalse((here / "new").exists())

    def test_a_replaced_value_is_named_but_an_override_is_not(self):
        file = self.lab.dir / "peerd.conf"
        file.write_text("budget = 1\nsilence = 5\nSilence = 6\nallow = ::1\nallow = ::2\n")
        lines = run("peerd", "--check", "-c", file, "--budget", 2, "--name", "a", "--name", "b",
                    "--keep", "hot", "--keep", "hot").stderr.splitlines()
        self.assertEqual([line.split("warning: ")[1] for line in lines],
                         ['name takes one value, so "b" replaces "a"; remove one',
                          'silence takes one value, so "6" replaces "5"; remove one'])

    def test_reload_says_what_it_could_not_apply(self):
        a = Peerd(self.lab, "A")
        file = a.dir / "peerd.conf"
        file.write_text("")
        (a.dir / "access.log").touch()
        a.start("-c", file, "--squid-access-log", a.dir / "access.log")

        def reload(text):
            file.write_text(text)
            return a.ctl("reload").stderr
        self.assertEqual(reload("budget = 3\n"), "")
        said = reload("strategy = cab-fp\nmax-connections = 99\n")
        self.assertRegex(said, "strategy has changed.*\n.*max-connections has changed")
        self.assertRegex(a.ctl("doctor", expect=1).stdout, "WARN +settings +strategy")
        said = reload(f"sibling = B=http://{self.lab.new_host()}:9\n")
        self.assertIn("apply `digestctl config squid` again", said)
        self.assertNotIn("restart", said)

    def test_a_node_that_follows_itself_never_selects_itself(self):
        a = Peerd(self.lab, "A")
        a.start("--sibling", f"B={a.url}")
        a.cache(URLS[:1])
        wait_until(lambda: a.sibling("B")["state"] == "self", "it to notice")
        self.assertEqual(a.lookup(URLS[:1]), [[]])
        self.assertRegex(a.ctl("doctor", expect=1).stdout, "FAULT +sibling B .* this node itself")


class Resources(LabTest):
    def test_a_stop_that_cannot_save_fails(self):
        a = Peerd(self.lab, "A")
        a.start("--state-dir", a.dir / "state")
        resource.prlimit(a.process.pid, resource.RLIMIT_FSIZE, (8192, 8192))
        a.cache(URLS)
        process, a.process = a.process, None
        self.assertEqual(process.stop(), 1)
        self.assertIn("the latest changes are lost", a.log())

    def test_every_listener_waits_for_descriptors_and_recovers(self):
        a = Peerd(self.lab, "A").start()
        pid = a.process.pid

        def cpu_seconds():
            fields = pathlib.Path(f"/proc/{pid}/stat").read_text().split()
            return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        web = self.lab.enter_context(socket.create_connection((a.host, a.port), 30))
        web.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        local = a.connect()
        local.sendall(b"sync\n")
        for name in (f"{a.host}:{a.port}", a.socket):
            wait_until(lambda: f"on {name}: Too many open files" in a.log(), f"a word of {name}")
        before = cpu_seconds()
        time.sleep(1)
        self.assertLess(cpu_seconds() - before, 0.2)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
        self.assertIn(b" 200 ", web.recv(100))
        self.assertEqual(local.recv(100), b"ok\n")


class Conditional(LabTest):
    def test_if_none_match_takes_lists_weak_tags_and_a_star(self):
        a = Peerd(self.lab, "A").start("--capacity", 10000)
        old = a.http("/v1/digest").headers["ETag"]
        a.cache(URLS[:5])
        new = a.http("/v1/digest").headers["ETag"]
        for tags, status in ((new, 304), (f"W/{new}", 304), ("*", 304), (old, 200), ('"x"', 200),
                             (f'"x", {old} ,W/{new}', 304), (f"{new}, {old}", 304), (",", 200)):
            self.assertEqual(a.http("/v1/digest", {"If-None-Match": tags}).status, status, tags)
        patch = a.http("/v1/digest", {"If-None-Match": f'"x", W/{old}', "A-IM": "cabdigest"})
        self.assertEqual(patch.status, 226)
