"""Each reason for which the module takes no copy is named everywhere, and its fix cures it."""
import itertools
import json
import re
import time

from lab.core import TOP, Lab, LabTest, free_port, wait_until
from lab.leases import Node
from lab.mesh import claim
from lab.network import isolate
from lab.nginx import Site
from lab.nginx.module import ModuleNginx, through_relay
from lab.recommended import as_set_up
from lab.servers import Scripted
from lab.tls import Authority

SITE = """
    proxy_cache_key $scheme://$http_host$request_uri;
    add_header X-Reason $peerd_miss_reason;
    add_header Cache-Status $peerd_cache_status;
    location / { #MORE
        proxy_pass ORIGIN; }
    location /keyed { proxy_cache_key $scheme://$http_host$request_uri$cookie_id;
        proxy_pass ORIGIN; }
"""
COPY = b"HTTP/1.1 200 OK\r\nDate: Mon, 01 Jan 2024 00:00:00 GMT\r\n%sContent-Length: 4\r\n\r\ncopy"

setUpModule = isolate


class Pair:
    """A has each object, and B asks for it. Each case breaks that, yields, and cures it."""

    def __init__(self, lab):
        self.lab, self.origin = lab, Site(lab, body_bytes=300_000)
        self.a, self.b = (as_set_up(ModuleNginx(lab, name, origin=self.origin, site=SITE))
                          for name in "AB")
        self.link = through_relay(self.a)
        self.paths = (f"/{i}" for i in itertools.count())
        self.response_headers, self.request_headers = {}, {}
        self.warm = self.a.get

    def start(self, proxy=None, has_module=True):
        self.a.follow(self.b)
        self.route(proxy)
        self.a.peerd.start()
        self.b.peerd.start("-c", self.b.dir / "node.conf")
        for node in (self.b, self.a)[:1 + has_module]:
            node.start()
        for node in (self.a, self.b):
            wait_until(lambda: node.peerd.status()["lease_members"], "leases")

    def route(self, proxy=None):
        spec = f"A={self.a.peerd.url},proxy={proxy}" if proxy else self.a.sibling_spec()
        (self.b.dir / "node.conf").write_text(f"sibling = {spec}\n")
        if self.b.peerd.process:
            self.b.peerd.ctl("reload")

    def ask(self):
        """Returns a new URL that A has, and B's response for it."""
        path = next(self.paths)
        self.url = url = self.origin.url + path
        self.origin.headers[path] = self.response_headers
        self.warm(url, self.request_headers)
        return url, self.b.request(url, self.request_headers, timeout=60)

    def wrong_port(self, proxy):
        self.start(proxy)
        yield
        self.route()

    def bad_link(self, tamper):
        self.start()
        self.link.tamper = tamper
        yield
        self.link.tamper = lambda data: data
        self.link.cut()

    def only_at_a(self, lines, headers):
        """Only A has these lines, and only A gets these headers from the origin."""
        def respond(request, plainly=self.origin.respond):
            status, usual, body = plainly(request)
            return status, usual | (headers if request.headers["X-From-A"] else {}), body
        self.origin.respond = respond
        self.a.config = self.a.config.replace("#MORE", lines + "proxy_set_header X-From-A 1;")
        self.start()
        yield
        self.b.config = self.b.config.replace("#MORE", lines)
        self.b.reload()

    def other_proxy(self, headers):
        """A has a stand-in for a Varnish, which gives every URL these headers."""
        self.other = Scripted(self.lab, COPY % headers)
        self.start(self.other.url[7:], has_module=False)
        self.greeter = Node(self.a.peerd).connect().greet("proofs", "varnish")
        self.warm = lambda url, _: claim(self.a, self.b, [url])

    def load_module(self):
        self.greeter.link.shutdown(2)
        self.warm = self.a.start().get
        self.route()

    # The cases

    def false_hit(self):
        self.start()
        self.warm = lambda url, _: claim(self.a, self.b, [url])
        yield
        self.warm = self.a.get

    def no_address(self):
        return self.wrong_port("nowhere.invalid:3128")

    def unreachable(self):
        return self.wrong_port(f"{self.a.host}:{free_port(self.a.host)}")

    def refused(self):
        return self.wrong_port(f"{self.b.host}:{self.b.sibling_port}")

    def status(self):
        return self.wrong_port(f"{self.a.host}:{self.a.port}")

    def timeout(self):
        return self.bad_link(lambda data: b"")

    def slow(self):
        return self.bad_link(lambda data: time.sleep(len(data) / 40_000) or data)

    def invalid(self):
        return self.bad_link(lambda data: data.replace(b"Content-Length", b"Content Length"))

    def purged(self):
        def purge_first(data):
            if data.startswith(b"HTTP/1.1 200"):
                self.b.peerd.ctl("purge", "--all", self.url)
            return data
        return self.bad_link(purge_first)

    def tls(self):
        authority, own = Authority(self.lab, "ca"), f'"{self.lab.dir}/ca/A.'
        authority.issue("other", self.lab.new_host())
        for node in (self.a, self.b):
            node.use_tls(authority)
        self.start()
        right = self.a.config
        self.a.config = right.replace(own, own.replace("/A.", "/other."))
        self.a.reload()
        yield
        self.a.config = right
        self.a.reload()

    def private(self):
        return self.only_at_a("proxy_ignore_headers Set-Cookie;", {"Set-Cookie": "a=1"})

    def long_headers(self):
        return self.only_at_a("proxy_buffer_size 8k;", {"X-Pad": 5000 * "x"})

    def no_lifetime(self):
        self.other_proxy(b"")
        yield
        self.other.response = COPY % b"Cache-Control: max-age=600\r\n"

    def variant(self):
        self.response_headers, self.request_headers = {"Vary": "Cookie"}, {"Cookie": "a=1"}
        self.other_proxy(b"Cache-Control: max-age=600\r\nVary: Cookie\r\n")
        yield
        self.load_module()

    def not_a_url(self):
        self.paths = (f"/keyed/{i}" for i in itertools.count())
        self.other_proxy(b"Cache-Control: max-age=600\r\n")
        yield
        self.load_module()


class Reasons(LabTest):
    def check(self, pair, reason):
        steps = getattr(pair, reason)()
        next(steps)
        url, response = pair.ask()
        self.assertEqual((response.status, response.headers["X-Reason"]), (200, reason))
        if reason != "false_hit":
            self.assertIn(f"sibling A gave no copy ({reason})", pair.b.read("error.log"))
        wait_until(lambda: reason in pair.b.unshared("not_fetched"), "the count")
        why = json.loads(pair.b.peerd.ctl("why", "--json", url, expect=None).stdout)
        self.assertEqual(why["reason"], reason, why)
        next(steps, None)
        item = wait_until(lambda: pair.ask()[1].headers["Cache-Status"], "the cure")
        self.assertRegex(item, r'^"A"; hit; ttl=\d+; detail=sibling$')

    def test_each_is_named_and_cured(self):
        table = (TOP / "plugin/nginx/module_feed/reasons.def").read_text()
        for reason in re.findall(r"(?m)^REASON\((\w+)", table):
            with self.subTest(reason), Lab() as lab:
                self.check(Pair(lab), reason)
