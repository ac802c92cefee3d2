"""peerd's ICP responder, for a proxy that has none."""
import socket
import struct

from lab.core import LabTest, free_port, run, wait_until
from lab.peerd import Peerd
from lab.servers import Scripted

HIT, MISS = 2, 3


def query(url, number=7):
    payload = bytes(4) + url.encode() + b"\0"
    return struct.pack("!BBHI12x", 1, 2, 20 + len(payload), number) + payload


def reply(opcode, url, number=7):
    return struct.pack("!BBHI12x", opcode, 2, 21 + len(url), number) + url.encode() + b"\0"


class Responder(LabTest):
    def setUp(self):
        super().setUp()
        self.peerd = Peerd(self.lab, "N")
        self.address = self.peerd.host, free_port(self.peerd.host)
        self.squid = self.asker()
        self.peerd.flags += ["--icp-listen", "%s:%d" % self.address, "--sibling",
                             f"S=http://{self.squid.getsockname()[0]}:9"]

    def asker(self):
        asker = self.lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        asker.bind((self.lab.new_host(), 0))
        asker.connect(self.address)
        asker.settimeout(30)
        return asker

    def ask(self, url):
        self.squid.send(query(url))
        return self.squid.recv(1 << 16)

    def counts(self):
        return self.peerd.status()["feeds"]["squid"]["icp"]

    def test_it_answers_siblings_from_the_keys_and_ignores_the_rest(self):
        self.peerd.start().cache(["http://h/a"])
        good = query("http://h/a")
        malformed = [b"", good[:23], good[:-1], good[:-1] + b"x", good + b"\0",
                     b"\2" + good[1:], b"\1\7" + good[2:], query("x" * 20000)]
        for message in malformed:
            self.squid.send(message)
        stranger = self.asker()
        stranger.send(good)
        self.assertEqual(self.ask("http://H:80/a"), reply(HIT, "http://H:80/a"))
        self.assertEqual(self.ask("http://h/b"), reply(MISS, "http://h/b"))
        wait_until(lambda: self.counts() == {"hits": 1, "misses": 1, "strangers": 1,
                                             "malformed": len(malformed)}, "the counts")
        stranger.setblocking(False)
        self.assertRaises(BlockingIOError, stranger.recv, 100)

    def test_a_hit_needs_a_proxy_that_answers(self):
        proxy = Scripted(self.lab, b"HTTP/1.1 504 Gateway Timeout\r\n\r\n")
        self.peerd.start("--icp-proxy", f"{proxy.host}:{proxy.port}").cache(["http://h/a"])
        for number in range(20):
            self.squid.send(query("http://h/a", number))
        self.assertEqual([self.squid.recv(100) for _ in range(20)],
                         [reply(HIT, "http://h/a", number) for number in range(20)])
        self.assertIn("only-if-cached", proxy.requests[0])
        proxy.shutdown()  # frozen: the kernel still takes connections
        self.assertEqual(self.ask("http://h/a"), reply(MISS, "http://h/a"))
        proxy.server_close()
        self.assertEqual(self.ask("http://h/a"), reply(MISS, "http://h/a"))

    def test_a_port_in_use_is_named(self):
        self.peerd.start()
        other = Peerd(self.lab, "M")
        done = run("peerd", "--name", "M", "--listen", f"{other.host}:{other.port}", "--socket",
                   other.socket, "--icp-listen", "%s:%d" % self.address, expect=1)
        self.assertIn("cannot answer ICP on", done.stderr)
