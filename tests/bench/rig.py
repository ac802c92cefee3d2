"""What the benchmarks of peerd share: load, readings of a process, and targets."""
import os
import pathlib
import re
import subprocess
import sys

from lab.core import BUILD, run, wait_until
from lab.peerd import Peerd

SOCKET_LOAD = BUILD / "tests/bench/socket-load"
URL_BYTES = 80
SCALE = float(os.environ.get("CABDIGEST_BENCH_SCALE", 1))


def scaled(count):
    return max(round(count * SCALE), 1)


def strategies():
    """All that peerd has, or those in CABDIGEST_BENCH_STRATEGY."""
    chosen = os.environ.get("CABDIGEST_BENCH_STRATEGY") or re.search(
        r"choose from (.*)", run("peerd", "--strategy", "?", expect=2).stderr)[1]
    return re.findall(r"[\w-]+", chosen)


def socket_load(*args):
    done = subprocess.run([SOCKET_LOAD, *map(str, args)], check=True, stdout=subprocess.PIPE)
    return [int(word) for word in done.stdout.split()]


def url_of(number):
    """As socket-load writes it."""
    return f"http://www.example.org/{number:016x}".ljust(URL_BYTES, "x")


class Node(Peerd):
    """A peerd with a synthetic cache behind it, which holds the objects from `first` to `end`."""

    def __init__(self, lab, name, *flags, first=0, url_bytes=URL_BYTES):
        super().__init__(lab, name, *map(str, flags))
        self.first = self.end = first
        self.url_bytes = url_bytes

    def follow(self, others):
        self.flags += [f"--sibling={o.name}={o.url}" for o in others if o is not self]
        return self

    def fill(self, count):
        """Admits new objects. Returns the events and the nanoseconds that they took."""
        self.end += count
        return socket_load("feed", self.socket, self.end - count, count, 0, self.url_bytes)

    def churn(self, count):
        """Replaces the oldest objects with new ones, at a hit ratio of a half."""
        held = self.end - self.first
        self.first, self.end = self.first + count, self.end + count
        return socket_load("feed", self.socket, self.end - count, count, held, self.url_bytes)

    def sample(self, count):
        """URLs from all over the cache, the newest among them."""
        step = max((self.end - self.first) // count, 1)
        return [url_of(n) for n in range(self.end - 1, self.first - 1, -step)]

    def settle(self, timeout=120):
        """Serves hits until the budget has paid for all that is pending."""
        def paid():
            if not self.status()["pending"]:
                return True
            held = self.end - self.first
            socket_load("hits", self.socket, self.end, held // 10 + 1000, held, self.url_bytes)
        wait_until(paid, f"{self.name} to publish all that it has", timeout)

    def proc(self, name):
        return pathlib.Path(f"/proc/{self.process.pid}/{name}")

    def cpu_ns(self):
        return sum(int(p.read_text().split()[0]) for p in self.proc("task").glob("*/schedstat"))

    def memory(self, field="VmRSS"):
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", self.proc("status").read_text())[1])

    def descriptors(self):
        return len(os.listdir(self.proc("fd")))


class Targets:
    """Prints figures beside their targets. A scaled-down run checks only what holds at any size."""

    def __init__(self):
        self.missed = 0

    def note(self, what, value, unit=""):
        print(f"{what:<66}{value:>10,.2f} {unit}", flush=True)

    def at_most(self, what, value, limit, unit="", any_size=False):
        self._check(what, value, unit, f"at most {limit:.3g}", value <= limit, any_size)

    def at_least(self, what, value, limit, unit="", any_size=False):
        self._check(what, value, unit, f"at least {limit:.3g}", value >= limit, any_size)

    def _check(self, what, value, unit, target, met, any_size):
        checked = any_size or SCALE >= 1
        self.missed += checked and not met
        outcome = "not checked" if not checked else "ok" if met else "MISSED"
        self.note(what, value, f"{unit:<6} {target}: {outcome}")

    def exit(self):
        sys.exit(1 if self.missed else 0)
