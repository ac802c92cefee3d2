"""A mesh of peerds with leases, and a stand-in for each one's proxy on its socket."""
import itertools
import json
import re
import time

from lab.core import LabTest, wait_until
from lab.peerd import Peerd


def moment(age_s=0):
    """On the clock that dates fetches and purges."""
    return 10 ** 15 + time.monotonic_ns() // 1000 - int(age_s * 10 ** 6)


class Node:
    """A peerd, and one connection to it."""

    def __init__(self, peerd):
        self.peerd, self.name = peerd, peerd.name
        self.ids = itertools.count(1)
        self.notices = {}  # the lines that have come for each ID, or other first word
        self.link = self.lines = None

    def connect(self):
        self.link = self.peerd.connect()
        self.lines = self.peerd.lab.enter_context(self.link.makefile())
        return self

    def greet(self, features="proofs,stale", kind="nginx"):
        """Makes this the connection of a proxy's module."""
        self.tell(f"hello {kind} 0 {features}")
        return self

    def disconnect(self):
        self.lines.close()
        self.link.close()

    def send(self, *lines):
        self.link.sendall("".join(line + "\n" for line in lines).encode())

    def _read(self):
        """Files a notice, or returns any other line."""
        line = self.lines.readline().rstrip("\n")
        if not line.startswith("@"):
            return line
        number, _, text = line[1:].partition(" ")
        self.notices.setdefault(int(number) if number.isdigit() else number, []).append(text)
        return None

    def query(self, line):
        self.send(line)
        while (reply := self._read()) is None:
            continue
        return reply

    def tell(self, *events):
        self.send(*events)
        reply = self.query("sync")
        assert reply == "ok", reply

    def status(self):
        return json.loads(self.query("status")[len("ok "):])

    def start(self, url, command="acquire"):
        number = next(self.ids)
        self.send(f"{command} {number} {url}")
        return number

    def _final(self, number):
        return [text for text in self.notices.get(number, []) if not text.startswith("wait ")]

    def is_answered(self, number):
        self.tell()
        return bool(self._final(number))

    def whole_answer(self, number):
        while not self._final(number):
            line = self._read()
            assert line is None, f"{self.name} sent {line!r} unasked"
        (final,) = self._final(number)
        return final

    def answer(self, number):
        """The final line, with each sibling's address and the fields left out."""
        final = re.sub(r" (fetch|left|lease)=\S+", "", self.whole_answer(number))
        return ",".join(part.split("=")[0] for part in final.split(","))

    def ask(self, options, url):
        return self.acquire(f"{options} {url}", "acquire-with")

    def acquire(self, url, command="acquire"):
        return self.answer(self.start(url, command))

    def store(self, url, fresh_s=3600, usable_s=3600, age_s=0):
        """As a module does, after an origin fetch that began so long ago."""
        now = int(time.time())
        self.tell(f"stored {moment(age_s)} {now + fresh_s} {now + usable_s} {url}")

    def start_waiting(self, url, command="acquire"):
        """Returns once the fetcher's peerd has told this one to wait."""
        before = self.status()["lease_waits"]
        number = self.start(url, command)
        wait_until(lambda: self.status()["lease_waits"] > before, f"{self.name} to wait")
        return number


class PurgingNode(Node):
    """It also subscribes to purges, on a connection of its own."""

    def connect(self):
        self.subscription = self.peerd.connect()
        self.purges = self.peerd.lab.enter_context(self.subscription.makefile())
        self.subscription.sendall(b"subscribe-purges\n")
        assert self.purges.readline() == "ok\n"
        return super().connect()

    def apply(self, count=1):
        """Confirms the next purges, and returns them without their numbers, one to a line."""
        purges = [self.purges.readline().rstrip("\n").split(" ", 2) for _ in range(count)]
        self.subscription.sendall(f"purged {purges[-1][1]}\n".encode())
        return "\n".join(" ".join([kind[1:], *text]) for kind, _, *text in purges)

    def fetch(self, url):
        """A miss, and what follows it. Returns the source."""
        source = self.acquire(url)
        self.tell(f"add {url}", *[f"fetched 0 {url}"] * (source == "origin"))
        return source

    def restart(self):
        self.peerd.kill()
        self.peerd.start()
        return self.connect()


class DatingNode(PurgingNode):
    """It stands for a module that dates its fetches, and applies every kind of purge."""

    def connect(self):
        self.subscription = self.peerd.connect()
        self.purges = self.peerd.lab.enter_context(self.subscription.makefile())
        self.subscription.sendall(b"follow-purges apply\n")
        self.greeting = self.purges.readline()
        return Node.connect(self)

    def apply(self, removed=0):
        """Confirms the next purge, and returns its kind, mode and text."""
        while not (line := self.purges.readline()).startswith("@apply "):
            assert line.startswith("@past"), line
        _, number, kind, mode, when, _, *text = line.split()
        self.last_moment = int(when)
        self.subscription.sendall(f"applied {number} {removed}\n".encode())
        return " ".join([kind, mode, *text])

    def store(self, url, fetch=None, tags=""):
        self.tell(f"stored {fetch or moment()} 4000000000 4000000000 {url}\t\t{tags}")


def sibling_flag(peerd):
    return f"--sibling={peerd.name}={peerd.url},proxy={peerd.host}:3128"


def start_mesh(lab, size, *flags, first_name="a", members=None):
    """Nodes named a, b, c... They are returned once each has its members, by default all."""
    peerds = [Peerd(lab, chr(ord(first_name) + i), *flags) for i in range(size)]
    return join(peerds, members)


def join(peerds, members=None):
    """Starts them as one mesh, and returns a Node for each."""
    for peerd in peerds:
        peerd.start(*[sibling_flag(other) for other in peerds if other is not peerd])
    nodes = [Node(peerd).connect() for peerd in peerds]
    for node in nodes:
        wait_for_members(node, len(peerds) - 1 if members is None else members)
    return nodes


def wait_for_members(node, count):
    wait_until(lambda: node.status()["lease_members"] == count, f"the members of {node.name}")


def total(nodes, metric):
    return sum(node.status()[metric] for node in nodes)


class PurgeTest(LabTest):
    """Its meshes are of `node_class`, and keep their state."""
    node_class = PurgingNode

    def mesh(self, *flags, size=3):
        peerds = [Peerd(self.lab, name, *flags) for name in "abc"[:size]]
        for peerd in peerds:
            peerd.flags += [sibling_flag(other) for other in peerds if other is not peerd]
            peerd.flags += ["--state-dir", peerd.dir / "state"]
        return [self.node_class(peerd.start()).connect() for peerd in peerds]

    def relaying_mesh(self, *flags, size=3):
        proxies = self.mesh("--purge-siblings", "--collapse=5", *flags, size=size)
        for proxy in proxies:
            wait_for_members(proxy, size - 1)
        return proxies
