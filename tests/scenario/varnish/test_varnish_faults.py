"""One Varnish, while things go wrong around it."""
import concurrent.futures
import os
import pwd
import socketserver
import struct
import subprocess

from lab.core import LabTest, accepts, run, wait_until
from lab.mesh import PolicyOrigin, claim, learn
from lab.peerd import Peerd
from lab.servers import Server
from lab.squid import start_mesh
from lab.varnish import VMOD, Varnish, environment

GENEROUS = ("--budget", 200, "--idle-rate", 4000)


class StandInHandler(socketserver.BaseRequestHandler):
    def handle(self):
        request = self.request.recv(1 << 16).decode()
        self.server.requests.append(request)
        response, stall = self.server.responses[request.split()[1]]
        self.request.sendall(response)
        if stall:
            self.server.closing.wait(60)


class StandIn(Server):
    """A sibling whose proxy sends the bytes that the test gives it."""

    def __init__(self, lab, name):
        super().__init__(lab, StandInHandler)
        self.name, self.responses, self.requests = name, {}, []
        self.peerd = Peerd(lab, name, *GENEROUS).start()

    def sibling_spec(self):
        return f"{self.name}={self.peerd.url},proxy={self.host}:{self.port}"


def response(*headers, status=200, body=b"from the sibling", length=None):
    lines = [f"HTTP/1.1 {status} X", f"Content-Length: {length or len(body)}", "Connection: close",
             *headers]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


class Faults(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = PolicyOrigin(self.lab)

    def urls(self, paths):
        return [self.origin.url + path for path in paths]

    def wait_for_objects(self, node, count):
        wait_until(lambda: node.peerd.status()["objects"] == count, f"{count} objects")

    def test_a_frozen_or_dead_peerd_or_sibling_costs_one_fetch(self):
        a, b = (Varnish(self.lab, name, self.origin, *GENEROUS) for name in "AB")
        start_mesh([a, b])
        paths = [f"/{i}" for i in range(200)]
        self.assertEqual(self.origin.cost(a, paths), 200)
        learn(a, b, self.urls(paths))

        b.peerd.process.freeze()
        self.assertEqual(self.origin.cost(b, paths[:40]), 40)
        with concurrent.futures.ThreadPoolExecutor(16) as pool:  # more than it has connections
            self.assertEqual(list(pool.map(b.get_apart, self.urls(paths[40:80]))),
                             [(200, self.origin.body(path)) for path in paths[40:80]])
        b.peerd.process.thaw()
        self.wait_for_objects(b, 80)
        learn(a, b, self.urls(paths))
        self.assertEqual(self.origin.cost(b, paths[80:100]), 0)

        b.peerd.kill()
        self.assertEqual(self.origin.cost(b, paths[100:120]), 20)
        for url in self.urls(paths[:5]):
            b.get(url, method="PURGE")
        b.peerd.start()
        self.wait_for_objects(b, 115)
        learn(a, b, self.urls(paths[5:]))
        self.assertEqual(self.origin.cost(b, paths[:5]), 5)
        self.assertEqual(self.origin.cost(b, paths[120:140]), 0)

        a.process.freeze()
        self.assertEqual(self.origin.cost(b, paths[140:160]), 20)
        a.process.kill()
        b.reload()  # which ends the rest that A got for timing out
        self.assertEqual(self.origin.cost(b, paths[160:]), 40)
        self.assertEqual(a.peerd.status()["objects"], 200)
        self.wait_for_objects(a.start(), 0)

    def test_objects_outlive_reloads_and_cold_spells(self):
        node = Varnish(self.lab, "A", self.origin, *GENEROUS)
        start_mesh([node])
        self.origin.cost(node, ["/1", "/2"])
        second = node.reload()
        node.admin("vcl.discard", "boot")
        self.origin.cost(node, ["/3"])
        self.wait_for_objects(node, 3)

        node.peering = False
        node.reload()
        node.admin("vcl.state", second, "cold")
        node.peerd.stop()
        node.peerd.start()
        node.get(self.origin.url + "/1", method="PURGE")
        self.origin.cost(node, ["/4", "/5"])
        node.admin("vcl.state", second, "warm")
        self.wait_for_objects(node, 4)

        # With the last VCL that imports it, the module is unloaded. It can come back.
        node.hang_up()
        node.admin("vcl.discard", second)
        wait_until(lambda: self.origin.cost(node, ["/2"]) == 0 and
                   "peerd" not in node.admin("debug.vmod"), "the module to go", 90)
        node.peering = True
        node.reload()
        self.origin.cost(node, ["/6"])
        self.wait_for_objects(node, 1)

    def test_what_another_kind_of_proxy_sends_is_checked(self):
        vcl = """
        sub vcl_hash { if (req.url == "/hashed") { hash_data("phone"); } }
        sub vcl_backend_fetch { set bereq.http.Secret = "for the origin"; }
        sub vcl_backend_response {
            set beresp.do_stream = true;
            if (bereq.url ~ "^/minute") { set beresp.ttl = 60s; }
            if (bereq.url == "/passed" && beresp.http.Age) { return (pass(1h)); }
            if (bereq.url == "/rolled" && beresp.http.Age) { std.rollback(bereq); return (retry); }
        }
        sub vcl_deliver { set resp.http.Left = obj.ttl; }
        """
        node = Varnish(self.lab, "A", self.origin, *GENEROUS, vcl="import std;" + vcl)
        node.parameters += ["max_retries=1", "workspace_backend=64k"]
        first, second = StandIn(self.lab, "X"), StandIn(self.lab, "Y")
        node.follow(first)
        node.follow(second)
        start_mesh([node])
        day = "Cache-Control: max-age=86400"

        def offer(sibling, path, text, stall=False):
            sibling.responses[path] = text, stall
            claim(sibling, node, self.urls([path]))

        for path, headers, most_left in [
                ("/aged", [day, "Age: 86000"], 400), ("/minute", [day, "Age: 20"], 40),
                ("/capped", [day, "Age: 1", "X-Accel-Expires: 50"], 50)]:
            offer(first, path, response(*headers))
            self.assertEqual(node.get(self.origin.url + path), (200, b"from the sibling"))
            self.assertLessEqual(float(node.headers["Left"]), most_left)
            self.assertIsNone(node.headers["X-Accel-Expires"])

        for path, text in {
                "/stale": response(day, "Age: 86400"), "/minute/old": response(day, "Age: 61"),
                "/private": response("Cache-Control: private"), "/404": response(day, status=404),
                "/passed": response(day, "Age: 1"),
                "/rolled": response(day, "Age: 1"), "/junk": b"<html>\r\n\r\n", "/mute": b"",
                "/cut": response(day, "Age: 1", length=1000),
                "/timers": response(day, "Connection: Peerd-Copy", "Peerd-Copy: 1 nan")}.items():
            offer(first, path, text)
            self.assertEqual(self.origin.cost(node, [path, path]), 1, path)
            self.assertIn(f"GET {path} ", first.requests[-1])
        self.assertNotIn("Secret", "".join(first.requests))
        offer(first, "/hashed", response(day, "Age: 1"))  # here its name has the hash too
        self.assertEqual(self.origin.cost(node, ["/hashed"]), 1)

        for sibling in (first, second):
            offer(sibling, "/neither", response(status=504))
        self.assertEqual(self.origin.cost(node, ["/neither"]), 1)
        self.assertTrue(all("/neither" in sibling.requests[-1] for sibling in (first, second)))

        # What came with the headers of rejected responses must not fill the workspace.
        for sibling in (first, second):
            offer(sibling, "/bulky", response(status=504, body=b"x" * 40000))
        self.assertEqual(self.origin.cost(node, ["/bulky"]), 1)

        # Squid 5, Squid 6, and an nginx whose origin is behind a Squid.
        end_to_end = [day, "Age: 1", "Cache-Status: shield;hit", "X-Cache: HIT from shield"]
        via = "Via: 1.1 shield"
        for path, hop in {
                "/squid5": ["X-Cache: HIT from X", "X-Cache-Lookup: HIT from X:1", via + ", 1.1 X"],
                "/squid6": ["Cache-Status: X;hit;detail=match", via + ", 1.1 X"],
                "/nginx": ["X-Accel-Expires: 50", via]}.items():
            offer(first, path, response(*end_to_end, *hop))
            self.assertEqual(node.get(self.origin.url + path), (200, b"from the sibling"))
            self.assertEqual([node.headers.get_all(name) for name in
                              ("Cache-Status", "X-Cache", "X-Cache-Lookup")],
                             [["shield;hit"], ["HIT from shield"], None], path)
            self.assertRegex(", ".join(node.headers.get_all("Via")),
                             r"^1\.1 shield, [^,]*(Varnish|Vinyl)[^,]*$")

        offer(first, "/stalled", response(day, "Age: 1", length=1000), stall=True)
        self.assertEqual(self.origin.cost(node, ["/stalled"]), 1)

        # Without a retry there would be no way back from a false hit.
        node.admin("param.set", "max_retries", 0)
        offer(second, "/no-retries", response(status=504))
        self.assertEqual(self.origin.cost(node, ["/no-retries"]), 1)

    def test_churn(self):
        self.origin.body_bytes = 8000
        node = Varnish(self.lab, "A", self.origin, *GENEROUS, cache_mb=2)
        reader = Peerd(self.lab, "R", "--sibling", node.sibling_spec()).start()
        node.peerd.flags += ["--varnish-allow", "127.0.0.1"]
        start_mesh([node])
        paths = [f"/{i}" for i in range(5 * (2 << 20) // 8000)]
        self.origin.cost(node, paths)
        stored = {url for url in self.urls(paths) if node.probe(url)[0] == 200}
        self.assertLess(len(stored), len(paths) / 5)
        self.assertGreater(len(stored), len(paths) / 10)
        self.wait_for_objects(node, len(stored))
        reader.wait_to_know("A", stored)

        # Evicting is not purging: a sibling's copy of what went is still wanted.
        self.assertEqual(node.peerd.status()["purges"], 0)

        # Taking away what is stored leaves nothing, so the set was that and no other.
        node.peerd.feed(f"del {url}" for url in stored)
        self.assertEqual(node.peerd.status()["objects"], 0)
        print(f"# {len(stored)} of {len(paths)} stored; all advertised, and no other")


class SetUp(LabTest):
    def test_varnishd_accepts_the_vcl(self):
        node = Varnish(self.lab, "A", PolicyOrigin(self.lab), "--varnish-allow", "192.0.2.7/24",
                       "--varnish-allow", "2001:db8::/32")
        for name, proxy in (("a.b-c", "192.0.2.1:80"), ("1", "192.0.2.1:81"),
                            ("v6", "[2001:db8::1]:80")):
            node.peerd.flags += ["--sibling", f"{name}=http://{node.host}:9,proxy={proxy}"]
        node.peerd.start()
        command = node.command("-C")
        site = node.dir / "site.vcl"
        for version in ("4.1", "4.0"):
            site.write_text(site.read_text().replace("vcl 4.1", f"vcl {version}"))
            done = subprocess.run(command, env=environment(), capture_output=True, text=True)
            self.assertEqual(done.returncode, 0, done.stderr[-2000:])

    def test_a_varnish_whose_internals_differ_refuses_the_module(self):
        """It is the module that is changed here, to expect another magic number in a listener."""
        node = Varnish(self.lab, "A", PolicyOrigin(self.lab))
        module, magic = node.dir / VMOD.name, struct.pack("=I", 0x999e4b57)
        if magic not in module.read_bytes():
            self.skipTest("this architecture loads a constant in parts")
        module.write_bytes(module.read_bytes().replace(magic, b"news"))
        node.peerd.start()
        with self.assertRaisesRegex(AssertionError, "listen_sock is not as the module knows it"):
            node.start()

    def test_the_siblings_port_closes_when_varnish_is_told_to_stop(self):
        node = Varnish(self.lab, "A", PolicyOrigin(self.lab))
        node.listen_in_vmod()
        node.peerd.start()
        self.assertEqual(node.start().get_apart(node.origin.url + "/keeps-a-worker")[0], 200)
        node.process.child.terminate()
        wait_until(lambda: not accepts((node.host, node.sibling_port)), "the port to close")

    def test_bad_settings_are_refused(self):
        for network in ("192.0.2.0/33", "192.0.2.0/", "cache.test", '"; }'):
            self.assertIn("not an address or a network",
                          run("peerd", "--check", "--varnish-allow", network, expect=2).stderr)
        peerd = Peerd(self.lab, "A", "--varnish-listener", 'a"b').start()
        self.assertIn("VCL cannot hold", peerd.ctl("config", "varnish", expect=1).stderr)

    def test_doctor_gives_fixes(self):
        stranger = "daemon" if os.geteuid() != pwd.getpwnam("daemon").pw_uid else "nobody"
        peerd = Peerd(self.lab, "A", "--varnish-user", stranger, "--varnish-vmod", "absent.so")
        report = peerd.start().ctl("doctor", expect=1).stdout
        self.assertIn("libvarnishapi-dev", report)
        self.assertIn(f"set socket-owner to {stranger}:", report)

        node = Varnish(self.lab, "B", PolicyOrigin(self.lab))
        report = node.peerd.start().ctl("doctor", expect=None).stdout
        self.assertIn(f"takes events from {node.user}", report)
        self.assertIn(f"{node.user} can open {node.dir}/libvmod_peerd.so", report)
