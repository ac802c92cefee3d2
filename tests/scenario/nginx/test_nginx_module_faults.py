"""No fault of a sibling, a peerd, a client or a disk changes what the module's clients get."""
import concurrent.futures
import contextlib
import resource
import socket
import socketserver
import subprocess
import threading

from lab.core import LabTest, shell, wait_until
from lab.differential import send
from lab.mesh import claim
from lab.nginx import Site
from lab.nginx.module import MODULE, ModuleNginx, ModuleTest
from lab.servers import Server
from lab.squid import start_mesh
from lab.varied import GET

STORED = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 4\r\n\r\n"
PUBLIC = b"HTTP/1.1 200 OK\r\nDate: Mon, 01 Jan 2024 00:00:00 GMT\r\nCache-Control: max-age=600\r\n"
CHUNKED = PUBLIC + b"Transfer-Encoding: chunked\r\n\r\n"


def entry(head=STORED, body=b"copy", length=None):
    return b"HTTP/1.1 200 OK\r\nPeerd-Entry: %d 600000 0 0 0 0\r\nContent-Length: %d\r\n\r\n" % (
        len(head), len(head + body) if length is None else length) + head + body


GOOD = [entry(), PUBLIC + b"Content-Length: 4\r\n\r\ncopy",
        CHUNKED + b"1\r\nc\r\n3;x\r\nopy\r\n0\r\n\r\n"]
BAD = {
    "nothing": b"",
    "garbage": bytes(range(256)),
    "half a head": PUBLIC,
    "endless head": PUBLIC + 9000 * b"X-Pad: 1234\r\n",
    "head beyond the buffer": PUBLIC + 900 * b"X-Pad: 1234\r\n" + b"Content-Length: 0\r\n\r\n",
    "short": PUBLIC + b"Content-Length: 900000\r\n\r\n" + bytes(800000),
    "long": PUBLIC + b"Content-Length: 2\r\n\r\ncopy",
    "no length": PUBLIC + b"\r\ncopy",
    "two lengths": PUBLIC + b"Content-Length: 4\r\nContent-Length: 2\r\n\r\ncopy",
    "cut chunks": CHUNKED + b"4\r\ncopy\r\n",
    "bad chunk": CHUNKED + b"2\r\ncopy\r\n0\r\n\r\n",
    "error": b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n",
    "private": PUBLIC + b"Set-Cookie: a=1\r\nContent-Length: 4\r\n\r\ncopy",
    "expired": PUBLIC + b"Age: 600\r\nContent-Length: 4\r\n\r\ncopy",
    "short entry": entry(length=len(STORED) + 5),
    "entry shorter than its head says": entry(body=b"co"),
    "entry with no head": entry(head=b"copy"),
    "entry that only nginx refuses": entry(head=b" " + STORED),
    "entry of unknown variant": entry(head=STORED[:-2] + b"Vary: Cookie\r\n\r\n"),
}


class CannedHandler(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.recv(1 << 16)
        self.server.asked += 1
        self.request.sendall(self.server.first.pop() if self.server.first else self.server.response)
        if self.server.stalls:
            self.server.closing.wait(60)


class BadSibling(ModuleTest):
    def start_beside_fake(self, **options):
        self.origin, self.fake = Site(self.lab), Server(self.lab, CannedHandler)
        self.fake.asked, self.fake.stalls, self.fake.first = 0, False, []
        self.a, self.b = (ModuleNginx(self.lab, name, origin=self.origin, **options,
                                      lines="add_header X-Result $peerd_result;") for name in "AB")
        self.a.sibling_spec = lambda: f"A={self.a.peerd.url},proxy={self.fake.url[7:]}"
        start_mesh([self.a, self.b])

    def offer(self, path, response):
        self.fake.response = response
        claim(self.a, self.b, [self.origin.url + path])

    def test_a_bad_response_costs_only_a_fetch(self):
        self.start_beside_fake()
        for i, response in enumerate(GOOD):
            self.offer(f"/good/{i}", response)
            self.assertEqual([self.ask(self.b, f"/good/{i}").body for _ in "12"], 2 * [b"copy"])
        for i, (name, response) in enumerate(BAD.items()):
            with self.subTest(name):
                self.offer(f"/{i}", response)
                asked = self.fake.asked
                self.assertEqual([self.result(self.b, f"/{i}") for _ in "12"], ["MISS", "HIT"])
                self.assertGreater(self.fake.asked, asked)
        wait_until(lambda: sum(self.b.unshared("not_fetched").values()) >= len(BAD), "the counts")
        self.assertIn("invalid", str(self.b.peerd.http("/metrics").body))

    def test_the_asker_checks_the_variant_itself(self):
        self.start_beside_fake(site="""proxy_cache_key $scheme://$http_host$request_uri;
            proxy_set_header Host $http_host; LINES location / { proxy_pass ORIGIN; }
            location /one { proxy_ignore_headers Vary; proxy_pass ORIGIN; }""")
        # As an nginx that heeds only some of the Vary lines would answer.
        self.fake.first = [b"HTTP/1.1 504 Not Cached\r\nPeerd-Vary: Accept\r\n"
                           b"Content-Length: 0\r\nConnection: close\r\n\r\n"]
        self.offer("/alice", entry(STORED[:-2] + b"Vary: Accept\r\nVary: Cookie\r\n\r\n")
                   .replace(b"600000 0 0 0", b"600000 0 0 1"))
        self.assertEqual(self.result(self.b, "/alice", {"Cookie": "bob"}), "MISS")
        self.offer("/one", PUBLIC + b"Content-Encoding: gzip\r\nVary: Accept-Encoding\r\n"
                   b"Content-Length: 4\r\n\r\ncopy")
        self.assertEqual(self.result(self.b, "/one", {"Accept-Encoding": "gzip"}), "MISS")
        wait_until(lambda: self.b.unshared("not_fetched") == {"variant": 2}, "the counts")

    def test_a_sibling_that_stalls_is_left(self):
        self.start_beside_fake(timeouts="peerd_timeout 10s;")
        self.fake.stalls = True
        for i, response in enumerate((b"", BAD["short"])):
            self.offer(f"/{i}", response)
            self.assertEqual(self.result(self.b, f"/{i}"), "MISS")
        wait_until(lambda: self.b.unshared("not_fetched") == {"timeout": 2}, "the counts")

    def test_a_streamed_copy_that_is_cut_is_not_stored(self):
        self.start_beside_fake()
        self.offer("/a", PUBLIC + b"Content-Length: 20000000\r\n\r\n" + bytes(3_000_000))
        self.assertTrue(send(self.b, self.origin.url + "/a", GET, False).is_cut)
        self.assertEqual(self.b.files(), [])


class Faults(ModuleTest):
    def hold_origin(self):
        """Returns the event that lets the origin answer."""
        release, respond = threading.Event(), self.origin.respond
        self.addCleanup(release.set)

        def respond_later(request):
            release.wait(60)
            return respond(request)
        self.origin.respond = respond_later
        return release

    def begin(self, node, path):
        link = self.lab.enter_context(socket.create_connection((node.host, node.port)))
        link.sendall(f"GET {path} HTTP/1.1\r\nHost: {self.origin.url[7:]}\r\n\r\n".encode())
        return link

    def start_waiting(self, pool, path):
        """A fetches the path, and B waits for that. Returns A's client, and B's answer to come."""
        fetcher, waits = self.begin(self.a, path), self.b.peerd.status()["lease_waits"]
        wait_until(lambda: self.origin.fetches[path], "A's fetch")
        waiter = pool.submit(send, self.b, self.origin.url + path, GET, False)
        wait_until(lambda: self.b.peerd.status()["lease_waits"] > waits, "B to wait")
        return fetcher, waiter

    def check_wait(self, fault, fetches):
        self.start(workers=2)
        release = self.hold_origin()
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            fetcher, waiter = self.start_waiting(pool, "/a")
            fault(fetcher)
            release.set()
            self.assertEqual((waiter.result().status, waiter.result().body),
                             (200, self.origin.body("/a")))
        self.assertEqual(self.origin.total(), fetches)

    def test_the_clients_of_the_fetcher_and_of_a_waiter_hang_up(self):
        def hang_up(fetcher):
            self.begin(self.b, "/a").close()
            wait_until(lambda: " 499 " in self.b.read("access.log"), "B to drop that request")
            fetcher.close()
        self.check_wait(hang_up, 2)  # nginx stores nothing for a client that left before the head

    def test_both_nginxes_are_reloaded(self):
        self.check_wait(lambda _: [node.reload() for node in self.nodes], 1)
        wait_until(lambda: "shutting down" not in shell("ps", "-o", "args", "--ppid",
                                                        self.b.process.pid), "the old workers")

    def test_the_waiters_peerd_dies(self):
        self.check_wait(lambda _: self.b.peerd.kill(), 2)

    def test_a_frozen_peerd_delays_one_miss(self):
        self.start(timeouts="")
        self.b.peerd.process.freeze()
        self.assertEqual([self.result(self.b, f"/{i}") for i in range(20)], 20 * ["MISS"])
        self.b.peerd.process.thaw()
        paths = (f"/later/{i}" for i in range(1000))

        def shares(path):
            return [self.result(node, path) for node in self.nodes] == ["MISS", "SIBLING"]
        wait_until(lambda: shares(next(paths)), "sharing to resume")

    def test_a_full_disk_stores_nothing_and_ends_the_lease(self):
        self.start(origin=Site(self.lab, body_bytes=300_000), http_lines="access_log off;")
        self.b.process.stop()
        command = ["sh", "-c", 'trap "" XFSZ; ulimit -f 200; exec "$@"', "-", *self.b.command()]
        self.b.command = lambda: command
        self.b.start()
        self.assertEqual([self.result(node, "/held") for node in self.nodes], ["MISS", "SIBLING"])
        # Stock nginx too breaks off an origin's response that it cannot store.
        answer = send(self.b, self.origin.url + "/cold", GET, False)
        self.assertTrue(answer.is_cut or "RemoteDisconnected" in str(answer.status))
        self.assertEqual([path for path in self.b.cache.rglob("*") if path.is_file()], [])
        self.assertEqual(self.result(self.a, "/cold"), "MISS")
        self.assertEqual(self.a.peerd.status()["lease_timeouts"], 0)

    def test_300_misses_need_few_more_connections_than_unpeered(self):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 4096), most))
        # Unpeered, each takes two. nginx closes those that seem idle when a sixteenth is left.
        self.start(connections=(600 + 8) * 16 // 15)
        paths = [f"/{i}" for i in range(300)]
        release = self.hold_origin()
        with contextlib.ExitStack() as stack:
            pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(300))
            answers = [pool.submit(send, self.a, self.origin.url + p, GET, False) for p in paths]
            wait_until(lambda: self.origin.total() == 300, "all to be at the origin together")
            release.set()
            concurrent.futures.wait(answers)
            self.a.process.freeze()
            answers += [pool.submit(send, self.b, self.origin.url + p, GET, False) for p in paths]
            wait_until(lambda: self.b.peerd.status()["lookups"] >= 300, "all to ask A together")
            self.a.process.thaw()
        self.assertEqual([answer.result().body for answer in answers],
                         2 * [self.origin.body(path) for path in paths])
        self.assertEqual(self.origin.total(), 300)
        self.assertNotIn("worker_connections", self.a.read("error.log") + self.b.read("error.log"))


class UnknownNginx(LabTest):
    def test_one_whose_internals_differ_refuses_the_module(self):
        """It is the module that is changed here, to look for a directive that nginx lacks."""
        node = ModuleNginx(self.lab, "A", origin=Site(self.lab))
        changed = node.dir / MODULE.name
        changed.write_bytes(MODULE.read_bytes().replace(b"cache_min_uses\0", b"cache_max_uses\0"))
        node.config = node.config.replace(str(MODULE), str(changed))
        node.write_config()
        done = subprocess.run(node.command("-t"), capture_output=True, text=True)
        (node.dir / "error.log").write_text("")  # the lab fails on any fault that is logged
        self.assertEqual(done.returncode, 1)
        self.assertIn("does not know the settings of this nginx's ngx_http_proxy_module",
                      done.stderr)
