"""What nginx caches and does not share is counted by reason, and doctor has the fix."""
import json

from lab.core import wait_until
from lab.nginx import Nginx, NginxTest, Site
from lab.squid import start_mesh

EACH = 12
IMAGES = """
    location /images/ {{ proxy_cache images; set $peerd_origin @images; include ask.conf; }}
    location @images {{ proxy_cache images; proxy_pass {origin}; }}"""


def wait_for_reason(node, url, reason):
    """Returns the fix that `why` prints."""
    def explain():
        answer = json.loads(node.peerd.ctl("why", "--json", url, expect=None).stdout)
        return answer["reason"] == reason and answer
    return wait_until(explain, f"why to say {reason} of {url[:80]}", 10)["fix"]


class NotAdvertised(NginxTest):
    def test_why_names_each_reason_and_its_fix_cures_it(self):
        self.start(server_lines="proxy_ignore_headers Cache-Control Set-Cookie Vary;"
                                "proxy_cache_valid any 1h; large_client_header_buffers 4 16k;"
                                "location /other_key/ { proxy_cache_key v2$uri; "
                                "proxy_pass http://$http_host; }")
        kinds = {"set_cookie": (200, {"Set-Cookie": "a=b"}, "leave Set-Cookie off"),
                 "no_cache": (200, {"Cache-Control": "no-cache"}, "max-age"),
                 "private": (200, {"Cache-Control": "private"}, "if they are public"),
                 "vary": (200, {"Vary": "*"}, None),
                 "stale": (200, {"Cache-Control": "max-age=10", "Age": 20}, None),
                 "redirect": (301, {}, "only 200s"), "status": (404, {}, "only 200s"),
                 "long_url": (200, {}, "proxy_cache_key"),
                 "other_key": (200, {}, "the same proxy_cache_key")}
        for name, (status, headers, fix) in kinds.items():
            for i in range(EACH):
                path = f"/{name}/{i}" + ("?" + 2100 * "x") * (name == "long_url")
                self.origin.statuses[path], self.origin.headers[path] = status, headers
                self.assertEqual(self.a.get(self.origin.url + path)[0], status)
            printed = wait_for_reason(self.a, self.origin.url + path, name)
            if fix:
                self.assertIn(fix, printed)
                wait_until(lambda: fix in self.a.faults().get(f"nginx {name}", ""), "doctor")
            if headers:  # which the fix has the origin leave off
                self.origin.headers[path] = {}
                self.a.file_of(self.origin.url + path).unlink()
                self.assertEqual(self.fetch(self.b, self.warm_paths([path])), 0)
                wait_for_reason(self.a, self.origin.url + path, "shared")
        self.assertEqual(self.a.unshared("not_advertised"), dict.fromkeys(kinds, EACH))

    def test_some_redirects_and_errors_are_no_fault(self):
        self.start()
        self.origin.statuses = {f"/missing/{i}": 404 for i in range(EACH)}
        for path in self.origin.statuses:
            self.a.get(self.origin.url + path)
        self.warm("found", 2 * EACH)
        self.assertEqual(self.a.unshared("not_advertised"), {"status": EACH})
        self.assertEqual(self.a.faults(), {})


class Zones(NginxTest):
    def start_with_images(self, watched):
        self.origin, nodes = Site(self.lab), []
        for name in "AB":
            zone = f"{self.lab.dir}/{name}/images levels=2 keys_zone=images:1m"
            nodes.append(Nginx(
                self.lab, name, "--idle-rate", 10000, *watched * ["--nginx-cache-path", zone],
                origin=self.origin, http_lines=f"proxy_cache_path {zone};",
                server_lines=IMAGES.format(origin=self.origin.url)))
        start_mesh(nodes)
        self.a, self.b = nodes

    def test_two_zones_are_both_shared_and_a_scan_of_one_leaves_the_other(self):
        self.start_with_images(watched=True)
        paths = self.warm("pages", 5) + self.warm("images", 7)
        self.assertEqual(self.fetch(self.b, paths), 0)
        status = self.a.feed_status()
        self.assertEqual((status["cache"]["files"], status["cache_images"]["files"]), (5, 7))
        self.assertEqual(self.a.faults(), {})

        self.a.cache.rename(self.a.dir / "old")
        wait_until(lambda: self.a.feed_status()["cache"]["scans"] > status["cache"]["scans"], "it")
        self.a.wait_for_objects(7)
        self.a.peerd.stop()
        self.assertEqual(self.a.peerd.start().status()["objects"], 7)

    def test_a_zone_that_is_not_watched_is_noticed(self):
        self.start_with_images(watched=False)
        paths = [f"/images/{i}" for i in range(2 * EACH)]
        self.fetch(self.a, paths)
        fault = wait_until(lambda: self.a.faults().get("nginx objects"), "the misses to be read")
        self.assertIn("add an nginx-cache-path", fault)
        self.fetch(self.a, 3 * self.warm("pages", 40))
        fault = wait_until(lambda: (self.fetch(self.a, paths), self.a.faults())[1]
                           .get("nginx other_zone"), "the hits to be read")
        self.assertIn("add an nginx-cache-path", fault)
        self.assertEqual(self.a.unshared("not_advertised"), {"other_zone": len(paths)})
        self.assertIn("add an nginx-cache-path", wait_for_reason(self.a, self.urls(paths)[0],
                                                                 "other_zone"))

    def test_an_object_of_such_a_zone_is_counted_once(self):
        self.start_with_images(watched=False)
        paths = [f"/images/{i}" for i in range(400)]
        self.assertEqual(self.fetch(self.a, 4 * paths), len(paths))
        wait_until(lambda: self.a.peerd.status()["requests"] == 4 * len(paths), "the log")
        self.assertEqual(self.a.unshared("not_advertised"), {"other_zone": len(paths)})


class NotFetched(NginxTest):
    def test_a_false_hit_and_a_frozen_and_a_dead_sibling_are_told_apart(self):
        self.start()
        paths = self.warm("sibling", 32)
        self.assertEqual(self.fetch(self.b, paths[:30]), 0)  # so that A stays worth asking
        self.fetch(self.b, self.claim(["/false"]))
        wait_for_reason(self.b, self.origin.url + "/false", "false_hit")
        self.a.process.freeze()
        self.fetch(self.b, paths[30:31])
        wait_for_reason(self.b, self.origin.url + paths[30], "timeout")
        self.a.process.kill()
        self.fetch(self.b, paths[31:])
        wait_for_reason(self.b, self.origin.url + paths[31], "unreachable")
        self.assertEqual(self.b.unshared("not_fetched"),
                         {"false_hit": 1, "timeout": 1, "unreachable": 1})
        self.assertEqual(self.b.feed_status()["not_fetched"]["total"], 33)

    def test_headers_too_long_for_the_first_location_are_noticed(self):
        self.start(origin_lines="proxy_buffer_size 16k; proxy_buffers 8 16k;")
        self.origin.headers = {f"/long/{i}": {"Link": 6000 * "x"} for i in range(EACH)}
        self.assertEqual(self.fetch(self.b, self.warm_paths(list(self.origin.headers))), EACH)
        fault = wait_until(lambda: self.b.faults().get("nginx not_delivered"), "the finding")
        self.assertIn("proxy_buffer_size", fault)
        wait_for_reason(self.b, self.origin.url + "/long/0", "not_delivered")
