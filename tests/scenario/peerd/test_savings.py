"""What peering saved, at one node and in the view of the whole mesh."""
import json
import time

from lab.core import LabTest, wait_until
from lab.peerd import Peerd
from lab.savings import json_response, mesh_nodes, proxy_setting, scripted_proxy, sibling_fetches
from lab.servers import Origin, Scripted
from lab.squid import Squid
from lab.squid.site import Site
from lab.tls import Authority

URLS = [f"http://example.test/{i}" for i in range(100)]


def unheard(node):
    return {other["name"]: other["state"] for other in node["unheard"]}


class Savings(LabTest):
    def setUp(self):
        super().setUp()
        self.a = Peerd(self.lab, "A", "--sibling", f"B={Peerd(self.lab, 'B').url}").start()

    def saved(self):
        savings = self.a.status()["savings"]
        return savings["fetches"], savings["bytes"]

    def test_status_leads_with_them_and_with_a_sibling_that_is_down(self):
        self.a.feed(sibling_fetches("B", URLS[:25], 2000))
        self.a.cache(URLS[25:])
        self.a.feed(["outcome B miss", f"get {URLS[99]}"])
        self.assertRegex(self.a.ctl("status").stdout,
                         r"\Aorigin fetches saved +25\norigin bytes saved +50.0 kB\n"
                         r"misses served by siblings +25.0% \(25 of 100\)\n"
                         r"siblings up +0 of 1\nDOWN +B: ")

    def test_bytes_are_unknown_or_a_lower_bound_where_sizes_are_missing(self):
        self.assertEqual(self.saved(), (0, 0))
        self.a.feed([*sibling_fetches("B", URLS[:2], None), *sibling_fetches("B", URLS[2:4], "-")])
        self.assertEqual(self.saved(), (4, None))
        self.assertRegex(self.a.ctl("status").stdout, r"bytes saved +unknown\n")
        self.a.feed(sibling_fetches("B", URLS[4:5], 300))
        self.assertRegex(self.a.ctl("status").stdout, r"bytes saved +at least 300 B\n")

    def test_fetching_again_what_was_not_stored_saves_nothing(self):
        self.a.feed(sibling_fetches("B", URLS[:1] * 5, 100))
        self.assertEqual(self.saved(), (1, 100))
        self.assertEqual(self.a.status()["savings"]["served_misses"], 5)

    def test_fetching_again_after_eviction_purge_or_expiry_saves_a_fetch(self):
        for url, between in zip(URLS, (["add {}", "del {}"], ["purge {}"], ["add-until 1 {}"])):
            fetch = list(sibling_fetches("B", [url], 100))
            self.a.feed(fetch + [line.format(url) for line in between] + fetch)
        self.assertEqual(self.saved(), (6, 600))

    def test_they_survive_restarts_by_host_and_a_hit_on_an_unknown_key_is_no_miss(self):
        a = Peerd(self.lab, "S")
        a.flags += ["--state-dir", a.dir / "state"]
        a.start().feed([*sibling_fetches("B", URLS[:20], 100), "error-prevented k\thttp://B.test/"])
        a.stop()
        a.start().feed([*(f"hit {url}" for url in URLS * 5),
                        *sibling_fetches("B", [f"http://b.test/{n}" for n in range(30)], 10)])
        wait_until(lambda: '"served_misses": 50' in (a.dir / "state/savings.json").read_text(),
                   "the savings to be saved")
        a.kill()
        self.assertRegex(a.start().ctl("status").stdout,
                         r"\Aorigin fetches saved +50\norigin bytes saved +2.3 kB\n"
                         r"misses served by siblings +100.0% \(50 of 50\)\n"
                         r"errors prevented by stale copies +1\n(.*\n)+"
                         r"example.test +20 +2.0 kB +0\nb.test +30 +300 B +1\n")
        a.feed(sibling_fetches("B", [f"http://h{n}/" for n in range(100)], 1))
        hosts = a.status()["totals"]["hosts"]
        self.assertEqual((len(hosts), sum(host["fetches"] for host in hosts.values())), (32, 150))
        self.assertEqual(hosts["b.test"]["fetches"], 30)
        a.stop()
        (a.dir / "state/savings.json").write_text('{"since": ')
        self.assertEqual(a.start().status()["savings"]["fetches"], 0)
        self.assertIn("the savings are counted from now", a.log())

    def test_a_bad_size_is_refused(self):
        link = self.a.connect()
        link.sendall(f"served -5 {URLS[0]}\nsync\n".encode())
        self.assertIn(b"served takes a number of bytes or -", link.recv(1000))
        self.assertEqual(self.saved(), (0, 0))


class BesideSquid(LabTest):
    def test_they_are_what_the_origin_sees_against_a_squid_without_peering(self):
        origin = Origin(self.lab, body_bytes=3000)
        site = Site(self.lab, origin, "peerd")
        alone = Squid(self.lab, "alone", one_port=True)
        alone.start()
        shared = site.warm([f"/shared/{n}" for n in range(10)])
        paths = shared * 3 + [f"/own/{n}" for n in range(5)]
        spared = site.cost(alone, paths) - site.cost(site.b, paths)
        self.assertEqual(spared, 10)
        site.catch_up(site.b)
        savings = site.b.peerd.status()["savings"]
        self.assertEqual(savings["served_misses"], 30)
        self.assertEqual((savings["fetches"], savings["bytes"]),
                         (spared, sum(len(origin.body(path)) for path in shared)))


class MeshView(LabTest):
    def test_it_adds_up_savings_and_says_who_cannot_hear_whom_with_tls_and_a_secret(self):
        authority = Authority(self.lab, "ca")
        nodes = {name: Peerd(self.lab, name) for name in "ABCDE"}
        proxy = proxy_setting(scripted_proxy(self.lab))

        def start(name, siblings, secret):
            node = nodes[name]
            (node.dir / "secret").write_text(secret * 32)
            (node.dir / "secret").chmod(0o600)
            flags = [flag for other in siblings for flag in (
                "--sibling", f"{other}={nodes[other].url.replace('http', 'https')},{proxy}")]
            node.start(*flags, "--secret-file", node.dir / "secret", *authority.trust,
                       *authority.issue(name, node.host))
            node.feed([f"add {URLS[99]}"])
            return node

        b, c = start("B", "AC", "s"), start("C", "A", "s")
        start("D", "A", "x")
        a = start("A", "BCDE", "s")
        a.feed(sibling_fetches("B", URLS[:10], 1000))
        b.feed(sibling_fetches("A", URLS[:5], None))
        b.wait_for_siblings()
        c.wait_for_siblings()
        wait_until(lambda: a.status()["siblings"][0]["up"] and a.status()["siblings"][1]["up"],
                   "A to hear B and C")
        wait_until(lambda: "secrets differ" in (nodes["D"].sibling("A")["error"] or ""),
                   "D's error")

        view = mesh_nodes(a)
        self.assertEqual({name: node["health"] for name, node in view.items()},
                         dict(A="degraded", B="ok", C="ok", D="degraded", E="unreachable"))
        self.assertEqual(unheard(view["A"]), dict(D="down", E="down"))
        self.assertEqual(unheard(view["C"]), dict(B="not configured", D="not configured"))
        text = a.ctl("mesh").stdout
        self.assertRegex(text, r"\Aorigin fetches saved +at least 15\n"
                               r"origin bytes saved +at least 10.0 kB\n")
        self.assertRegex(text, r"\nB +ok +[\d.]+ +.* 2 of 2 +5 +unknown +100.0%\n")
        self.assertRegex(text, r"\nD cannot hear A: .*secrets differ")
        self.assertIn("\nE gave no status: ", text)

    def test_siblings_are_asked_only_when_somebody_looks_and_not_for_each_look(self):
        sibling = Scripted(self.lab, json_response({"version": "1", "siblings": []}))
        a = Peerd(self.lab, "A", "--sibling", f"B={sibling.url}").start()

        def asked():
            return sum("GET /v1/status" in request for request in sibling.requests)
        wait_until(lambda: a.sibling("B")["failures"] >= 3, "several attempts at the stream")
        a.http("/metrics")
        self.assertEqual(asked(), 0)
        began = time.monotonic()
        for _ in range(50):
            a.http("/v1/mesh")
        wait_until(lambda: not json.loads(a.http("/v1/mesh").body)["pending"], "the answer")
        self.assertLessEqual(asked(), 1 + (time.monotonic() - began) / 2)
        self.assertEqual(mesh_nodes(a)["B"]["version"], "1")

    def test_a_frozen_sibling_delays_no_answer(self):
        frozen = Peerd(self.lab, "B").start()
        frozen.process.freeze()
        a = Peerd(self.lab, "A", "--sibling", f"B={frozen.url}").start()
        view = json.loads(a.http("/v1/mesh").body)
        self.assertEqual((view["pending"], view["nodes"][1]["health"]), (1, "asking"))
        self.assertIn("timed out", mesh_nodes(a)["B"]["error"])

    def test_what_a_sibling_says_stays_text(self):
        rude = "\x1b[2J\t\n\x9b" + "x" * 1000
        answers = {
            "rude": json_response({"version": rude, "served_misses": 1e300, "requests": -1,
                                   "state_error": rude, "feeds": [1],
                                   "siblings": [{"name": rude, "error": rude}, 7]}),
            "list": json_response([]), "cut": json_response({"version": "1"})[:-1],
            "empty": b"HTTP/1.1 200 OK\r\n\r\n", "huge": json_response("x" * (1 << 20))}
        a = Peerd(self.lab, "A").start(*(f"--sibling={name}={Scripted(self.lab, answer).url}"
                                         for name, answer in answers.items()))
        view = mesh_nodes(a)
        self.assertEqual(view["rude"]["version"], "?[2J????" + "x" * 192)
        for name in "list", "cut", "empty":
            self.assertIn("not a peerd's status", view[name]["error"])
        self.assertIn("larger than 512 KiB", view["huge"]["error"])
        self.assertRegex(a.ctl("mesh").stdout, r"\A[ -~\n]+\Z")
