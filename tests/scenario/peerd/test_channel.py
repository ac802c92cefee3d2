"""The channel between peerds: who becomes a member, and when that ends."""
import socket
import urllib.parse

from lab.core import LabTest, wait_until
from lab.peerd import Peerd
from lab.servers import Relay, Scripted
from lab.tls import Authority

LEASES = ["--collapse", 30]
OK = b"HTTP/1.1 200 OK\r\n\r\n"


def members(peerd):
    return [s["name"] for s in peerd.status()["siblings"] if s["member"]]


class Channel(LabTest):
    def pair(self, a_flags=LEASES, b_flags=LEASES):
        a, b = Peerd(self.lab, "A", *a_flags), Peerd(self.lab, "B", *b_flags)
        a.flags += ["--sibling", f"B={b.url}"]
        b.flags += ["--sibling", f"A={a.url}"]
        return a, b

    def wait_for(self, peerd, names):
        wait_until(lambda: members(peerd) == names, f"{peerd.name}'s members to be {names}")

    def expect_messages_both_ways(self, a, b, tag):
        """A key that one has taken the lease of, and stored, is given to the other."""
        self.wait_for(a, ["B"])
        self.wait_for(b, ["A"])
        for fetcher, asker in ((a, b), (b, a)):
            def is_given(attempts=iter(range(10000))):
                url = f"http://example.test/{tag}/{fetcher.name}/{next(attempts)}"
                self.acquire(fetcher, url)
                fetcher.feed([f"add {url}"])
                return f" {fetcher.name}=" in self.acquire(asker, url)
            before = asker.status()["channel_received_messages"]
            wait_until(is_given, "a sibling's copy")
            self.assertGreater(asker.status()["channel_received_messages"], before)

    def acquire(self, peerd, url):
        with peerd.connect() as link, link.makefile() as replies:
            link.sendall(f"acquire 1 {url}\n".encode())
            return next(line for line in replies if not line.startswith("@1 wait"))

    def test_it_opens_only_when_one_side_wants_it(self):
        a, b = self.pair([], [])
        a.start(), b.start()
        a.wait_for_siblings(), b.wait_for_siblings()
        self.assertEqual([p.status()["channel_sent_bytes"] for p in (a, b)], [0, 0])
        a.stop()
        a.start(*LEASES)
        self.wait_for(a, ["B"])
        self.wait_for(b, ["A"])
        a.stop()
        self.wait_for(b, [])

    def test_it_has_the_secret_and_tls_and_survives_their_renewal(self):
        authority = Authority(self.lab, "ca")
        secret = self.lab.dir / "secret"
        secret.write_text("a secret, long enough to pass")
        a, b = self.pair()
        for peerd in (a, b):
            peerd.flags[-1] = peerd.flags[-1].replace("http:", "https:")
            peerd.start("--secret-file", secret, *authority.trust,
                        *authority.issue(peerd.name, peerd.host))
        self.expect_messages_both_ways(a, b, "first")

        secret.write_text("another secret, long enough to pass")
        a.ctl("reload")
        self.wait_for(b, [])
        authority.issue("B", b.host)
        b.ctl("reload")
        self.expect_messages_both_ways(a, b, "renewed")

    def test_the_route_is_guarded_like_the_digest(self):
        (self.lab.dir / "secret").write_text("a secret, long enough to pass")
        guarded = Peerd(self.lab, "G").start("--secret-file", self.lab.dir / "secret")
        self.assertEqual(guarded.http("/v1/channel?node=1").status, 401)
        a, b = self.pair([*LEASES, "--allow", "192.0.2.1"])
        a.start(), b.start()
        self.assertEqual(a.http("/v1/channel?node=1").status, 403)
        wait_until(lambda: a.status()["channel_received_bytes"] > 0, "the allowed direction")
        self.assertEqual([members(a), members(b)], [[], []])
        for query in ("", "?node=0", "?node=x", "?node=" + "1" * 17):
            self.assertEqual(b.http("/v1/channel" + query).status, 400)
        self.assertEqual(b.http("/v1/channel?node=1", method="HEAD").status, 200)

    def test_a_frozen_paused_or_removed_member_leaves_and_comes_back(self):
        a, b = self.pair()
        settings = a.dir / "peerd.conf"
        sibling = f"sibling = {a.flags[-1]}\n"
        settings.write_text(sibling)
        a.flags[-2:] = ["-c", settings]
        a.start(), b.start()

        def set_siblings(text):
            settings.write_text(text)
            a.ctl("reload")
        for name, leave, come_back, watcher in (
                ("frozen", b.process.freeze, b.process.thaw, a),
                ("paused", lambda: a.ctl("pause", "B"), lambda: a.ctl("resume", "B"), b),
                ("removed", lambda: set_siblings(""), lambda: set_siblings(sibling), b),
                ("killed", b.kill, b.start, a)):
            self.expect_messages_both_ways(a, b, name)
            leave()
            self.wait_for(a, [])
            self.wait_for(watcher, [])
            come_back()
        self.expect_messages_both_ways(a, b, "last")

    def test_a_node_is_one_member_under_two_names_and_never_its_own(self):
        a, b = self.pair()
        b.start()
        a.start("--sibling", f"again={Relay(self.lab, b).url}", "--sibling", f"me={a.url}")
        wait_until(lambda: [s["state"] for s in a.status()["siblings"]] == ["up", "up", "self"],
                   "the siblings")
        self.expect_messages_both_ways(a, b, "once")

    def scripted_sibling(self, channel):
        """Has a real digest, and gives these bytes for its channel."""
        source = Peerd(self.lab, "source").start()
        sibling = Scripted(self.lab, OK + source.http("/v1/digest").body)
        sibling.after = {"/v1/channel": channel}
        return sibling, Peerd(self.lab, "A").start(*LEASES, "--sibling", f"B={sibling.url}")

    def test_a_release_without_the_route_is_asked_once_and_not_blamed(self):
        sibling, a = self.scripted_sibling(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
        wait_until(lambda: len(sibling.requests) > 5, "the digest's stream to reconnect often")
        paths = [urllib.parse.urlsplit(r.split()[1]).path for r in sibling.requests]
        self.assertEqual(paths.count("/v1/channel"), 1)
        self.assertNotIn("channel", a.log())
        self.assertIn("origin", self.acquire(a, "http://example.test/"))

    def test_a_stream_that_cannot_be_read_is_named(self):
        sibling, a = self.scripted_sibling(OK + b"CDCH\x02")
        wait_until(lambda: "its channel has format 2" in a.log(), "the warning")

    def test_the_documented_bytes_and_a_reader_that_comes_again(self):
        a = Peerd(self.lab, "A").start(*LEASES)
        epoch = bytes.fromhex(a.http("/v1/digest").headers["ETag"][1:17])

        def follow():
            connection = self.lab.enter_context(socket.create_connection((a.host, a.port), 30))
            connection.sendall(b"GET /v1/channel?node=7 HTTP/1.1\r\nHost: a\r\n\r\n")
            stream = self.lab.enter_context(connection.makefile("rb"))
            while stream.readline() != b"\r\n":
                pass
            self.assertEqual(stream.read(20), b"CDCH\x01\x01\x0b" + epoch + b"\x01\x01A\x02\x00")
            return stream
        first = follow()
        follow()
        self.assertEqual(first.read().replace(b"\x02\x00", b""), b"")
