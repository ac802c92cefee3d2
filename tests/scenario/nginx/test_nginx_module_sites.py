"""With the module, three nodes act as one nginx, on each kind of site that people run."""
import concurrent.futures
import threading
import time

from lab.core import LabTest, wait_until
from lab.differential import send
from lab.nginx.gateways import Gateway, Http2Origin, PhpFpm, can_proxy_http2
from lab.nginx.module import ModuleNginx, ModuleTest, start_module_mesh
from lab.nginx.sites import KINDS, SitesOrigin
from lab.recommended import as_set_up
from lab.varied import Request

ROUNDS = 6


class AsOneNginx(LabTest):
    def play(self, nodes, requests):
        """Each request goes to each node in turn. Returns the answers, and the origin's fetches."""
        answers, before = [], self.origin.total()
        for turn in range(ROUNDS):
            for i, ask in enumerate(requests):
                answer = send(nodes[(turn + i) % len(nodes)], "http://site.example" + ask.path,
                              Request(tuple(ask.headers.items()), ask.method, ask.body), False)
                self.assertFalse(answer.is_cut, ask)
                answer.headers.pop("date")
                answers.append((ask, answer.status, answer.headers, hash(answer.body)))
        return answers, self.origin.total() - before

    def check(self, name, origin=SitesOrigin):
        kind, self.origin = KINDS[name], origin(self.lab)
        alone, *mesh = (as_set_up(ModuleNginx(self.lab, each, origin=self.origin, workers=2,
                                              site=kind.site, http_lines=kind.http_lines,
                                              peering=each != "alone"))
                        for each in ("alone", *"ABC"))
        expected, fetches_alone = self.play([alone.start()], kind.requests)
        answers, fetches = self.play(start_module_mesh(mesh), kind.requests)
        print(f"# {name}: {len(answers)} requests, {fetches} origin fetches, {fetches_alone} alone")
        for answer, wanted in zip(answers, expected):
            self.assertEqual(answer, wanted)
        self.assertGreater(fetches_alone, 3, alone.read("error.log"))
        self.assertLessEqual(fetches, fetches_alone)
        self.assertLess(fetches_alone, 2 * len(answers) // 3, "the site caches too little")
        self.assertEqual([node.faults() for node in mesh], 3 * [{}])

    def test_a_sliced_game_mirror(self):
        self.check("game mirror")

    def test_a_registry_that_follows_redirects(self):
        self.check("registry")

    def test_a_package_cache_with_many_keys_and_statuses(self):
        self.check("package cache")

    def test_a_tile_cache_with_min_uses(self):
        self.check("tiles")

    def test_a_social_site_with_the_default_key(self):
        self.check("social")

    def test_wordpress_on_php_fpm(self):
        self.check("wordpress", PhpFpm)

    def test_uwsgi_and_scgi(self):
        self.check("gateways", Gateway)

    if can_proxy_http2():
        def test_an_origin_that_speaks_http2(self):
            self.check("http2", Http2Origin)

    def test_doctor_names_default_keys_that_differ(self):
        origins = [SitesOrigin(self.lab) for _ in "AB"]
        a, _ = nodes = start_module_mesh([
            as_set_up(ModuleNginx(self.lab, name, origin=origin,
                                  site="location / { proxy_pass ORIGIN; }"))
            for name, origin in zip("AB", origins)])
        printed = a.peerd.ctl("doctor", expect=1).stdout
        for origin in origins:
            self.assertIn(f"{origin.url}$request_uri (nginx's default)", printed)
        for node in nodes:
            node.config = node.config.replace("location", "proxy_cache_key $host$uri; location")
            node.reload()
        wait_until(lambda: not a.faults(), "doctor to be content")
        for node in nodes:
            node.get("http://site.example/a?cc=max-age=600")
        self.assertEqual([origin.total() for origin in origins], [1, 0])


class Leases(ModuleTest):
    def burst(self, paths, gap_s=0.0):
        """Every node is asked for every path, each node `gap_s` after the last."""
        def ask(job):
            at, path = job
            time.sleep(at * gap_s)
            answer = send(self.nodes[at], "http://site.example" + path, Request(), False)
            self.assertEqual((answer.status, answer.is_cut), (200, False))
            return path, hash(answer.body)
        jobs = [(at, path) for path in paths for at in range(len(self.nodes))]
        before = self.origin.total()
        with concurrent.futures.ThreadPoolExecutor(len(jobs)) as pool:
            self.assertEqual(len(set(pool.map(ask, jobs))), len(paths))
        return self.origin.total() - before

    def test_a_burst_costs_one_fetch_for_each_url(self):
        self.start(count=3, origin=SitesOrigin(self.lab), workers=2)
        for gap_ms in (0, 20, 200, 500):
            fetches = self.burst([f"/{gap_ms}/{i}?delay=0.3&cc=max-age=600" for i in range(50)],
                                 gap_ms / 1000)
            print(f"# 50 cold URLs, nodes {gap_ms} ms apart: {fetches} origin fetches")
            self.assertLessEqual(fetches, 53)

    def test_slices_are_leased(self):
        kind = KINDS["game mirror"]
        self.start(count=3, origin=SitesOrigin(self.lab), site=kind.site,
                   http_lines=kind.http_lines)
        self.assertEqual(self.burst(["/big?size=4000000&delay=0.2"]), 4)

    def test_a_lease_lasts_through_a_redirect(self):
        self.start(count=3, origin=SitesOrigin(self.lab), site=KINDS["registry"].site)
        self.assertEqual(self.burst(["/blob?redirect=1&delay=0.2"]), 2)

    def test_what_cannot_be_cached_does_not_queue(self):
        self.start(count=3)
        self.origin.headers["/mine"] = {"Cache-Control": "private"}
        self.burst(["/mine"])
        together, respond = threading.Barrier(3), self.origin.respond

        def respond_together(request):
            together.wait(15)  # less than `collapse`
            return respond(request)
        self.origin.respond = respond_together
        self.assertEqual(self.burst(["/mine"]), 3)

    def test_a_failing_url_does_not_queue(self):
        self.start(count=3)
        self.origin.statuses["/down"], self.origin.headers["/down"] = 503, {"Cache-Control": None}
        waiters, respond = threading.Barrier(2), self.origin.respond

        def respond_to_waiters_together(request):
            if self.origin.total() == 1:
                wait_until(lambda: sum(n.peerd.status()["lease_waits"] for n in self.nodes) == 2,
                           "the others to wait")
            else:
                waiters.wait(15)  # less than `collapse`
            return respond(request)
        self.origin.respond = respond_to_waiters_together
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            self.assertEqual(list(pool.map(lambda n: self.ask(n, "/down").status, self.nodes)),
                             3 * [503])

    def check_refreshes(self, lines):
        self.start(count=3, origin=SitesOrigin(self.lab), lines=lines, workers=2)
        started = time.monotonic()
        while self.origin.total() < 5:
            self.burst(["/hot?cc=max-age=1&delay=0.05"])
            time.sleep(0.05)
        # nginx keeps a copy through the second in which it expires, so each lasts 2 s here.
        lifetimes = 1 + (time.monotonic() - started) / 2
        print(f"# {lines or 'plain'}: {self.origin.total() / lifetimes:.2f} fetches a lifetime")
        self.assertLessEqual(self.origin.total(), 1.3 * lifetimes)
        wait_until(lambda: sum(n.feed_status()["requests"]["fetched"] for n in self.nodes) >= 6,
                   "the other nodes to have copied each refresh")

    def test_one_node_revalidates_for_all(self):
        self.check_refreshes("proxy_cache_revalidate on; proxy_cache_lock on;")

    def test_one_node_updates_in_the_background_for_all(self):
        self.check_refreshes("proxy_cache_background_update on; proxy_cache_use_stale updating;")
