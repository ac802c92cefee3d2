"""A draining nginx hands its files to its siblings."""
import json
import time

from lab.core import LabTest, wait_until
from lab.nginx import Site
from lab.nginx.module import ModuleNginx, start_module_mesh, valid_until
from lab.recommended import as_set_up

SITE = """
    proxy_cache_key $scheme://$http_host$request_uri;
    proxy_cache_use_stale error http_503;
    location / { proxy_pass ORIGIN; }
    location /keyed { proxy_cache_key $uri|$http_x_size; proxy_pass ORIGIN; }
"""


class Drain(LabTest):
    def start(self, body_bytes=512, **options):
        self.origin = Site(self.lab, body_bytes=body_bytes)
        self.a, self.b = start_module_mesh([
            as_set_up(ModuleNginx(self.lab, name, origin=self.origin, site=SITE, workers=2,
                                  **options)) for name in "AB"])

    def get(self, node, path, size=""):
        return node.get(self.origin.url + path, {"X-Size": size})

    def drain(self, files, expect=0):
        wait_until(lambda: self.a.feed_status()["zone_site"]["files"] == files, "A's files")
        return json.loads(self.a.peerd.ctl("drain", "--json", expect=expect).stdout)

    def test_copies_keep_their_age_tags_and_variants(self):
        self.start()
        self.origin.bodies["/large"] = bytes(11_000_000)
        self.origin.headers = {"/varied": {"Vary": "X-Size"}, "/keyed": {"Surrogate-Key": "shoes"},
                               "/stale": {"X-Accel-Expires": "1"}}
        asked = [("/stale",), ("/plain",), ("/large",), ("/keyed", "s"), ("/keyed", "m"),
                 *(("/varied", size) for size in "sml")]
        expected = [self.get(self.a, *each) for each in asked]
        stale = self.a.file_of(self.origin.url + "/stale")
        wait_until(lambda: valid_until(stale) + 1 < time.time(), "one to expire")
        self.assertEqual(self.drain(len(asked))["stored"], len(asked))
        self.assertEqual(self.origin.total(), len(asked))
        times = [valid_until(node.file_of(self.origin.url + "/plain")) for node in (self.a, self.b)]
        self.assertIn(times[0] - times[1], (0, 1))

        self.a.process.stop()
        self.origin.statuses = {path: 503 for path, *_ in asked}
        self.assertTrue([self.get(self.b, *each) for each in asked] == expected)
        self.b.peerd.ctl("purge", "--all", "--tag", "shoes", expect=None)
        self.assertEqual([self.get(self.b, path, "s")[0] for path in ("/keyed", "/varied")],
                         [503, 200])

    def test_a_full_sibling_keeps_its_own(self):
        self.start(body_bytes=100_000, cache_mb=1)
        own = [f"/own/{i}" for i in range(10)]
        for path in 3 * own:
            self.get(self.b, path)
        self.get(self.a, "/rare")
        wait_until(lambda: self.b.peerd.status()["requests"] == 30, "B's counts")
        self.assertEqual(self.drain(1, expect=None)["stored"], 0)
        self.assertEqual(len(self.b.files()), len(own))
