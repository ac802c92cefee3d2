"""The generated config in a site with settings of its own, and the doctor."""
import subprocess

from lab.core import LabTest, free_port, run, wait_until
from lab.nginx import AS_NGINX, Nginx, NginxTest, Site
from lab.peerd import Peerd

# A site with something at each level that the generated servers could inherit or disturb.
BUSY_SITE = dict(
    http_lines="""
        gzip on; gzip_min_length 1; gzip_types text/plain;
        expires 1d; add_header X-Frame-Options DENY; proxy_hide_header X-Backend;
        proxy_cache_valid any 1h; proxy_cache_lock on; proxy_intercept_errors on;
        proxy_next_upstream off; proxy_redirect off;""",
    server_lines="error_page 410 /gone; location = /gone { return 200 'our page'; }",
    location_lines="""
        proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $remote_addr;
        proxy_pass_header Server;
        proxy_cache_bypass $cookie_session; proxy_no_cache $cookie_session;""")


def visible(response):
    return (response.status, response.body,
            sorted((name, "" if name in ("Date", "Expires") else value)
                   for name, value in response.getheaders()))


class Transparency(NginxTest):
    def test_clients_and_the_origin_see_what_they_would_without_peering(self):
        self.start(**BUSY_SITE)
        alone = Nginx(self.lab, "alone", origin=self.origin, peering=False, **BUSY_SITE).start()
        self.origin.headers["/page"] = {"X-Backend": "app1", "ETag": '"7"', "Link": "</a>"}
        self.origin.statuses = {"/moved": 301, "/old": 410, "/broken": 500}
        shared = self.warm_paths(["/page", "/zipped", "/same"])
        requests = [("/page", {}), ("/zipped", {"Accept-Encoding": "gzip"}),
                    ("/head", {}, "HEAD"), ("/nobody", {}),
                    ("/same", {"If-Modified-Since": "Mon, 01 Jan 2024 00:00:00 GMT"}),
                    ("/a%2Fb/../c%20d?e=%0A", {"Cookie": "x=1"}), ("/" + 3000 * "x", {}),
                    ("/spool", {}), ("/moved", {}), ("/old", {}), ("/broken", {}),
                    ("/search", {}, "GET", 100000 * b"x"),
                    ("/form", {}, "POST", 100000 * b"x"), ("/old", {}, "POST", b"x")]
        for path, *rest in 2 * requests:  # a miss, then a hit
            with self.subTest(path[:20]):
                url, before = self.origin.url + path, self.origin.fetches[path]
                expected = visible(alone.request(url, *rest))
                direct = self.origin.fetches[path] - before
                self.assertEqual(visible(self.b.request(url, *rest)), expected)
                self.assertEqual(self.origin.fetches[path] - before - direct,
                                 0 if path in shared else direct)
                if direct and path not in shared:
                    self.assertEqual(*(seen.items() for seen in self.origin.seen[-2:]))
                if len(rest) < 2 or rest[1] != "POST":
                    wait_until(lambda: len(self.b.files()) == len(alone.files()), "the files")

    def test_a_client_cannot_steer_and_its_session_is_not_served_by_a_sibling(self):
        self.start(**BUSY_SITE)
        paths = self.warm("steer", 4)
        other = self.origin.url + paths[0]
        forged = {"Peerd-Key": other, "Peerd-Cache-Status": "MISS", "Peerd-Sibling": "A",
                  "Peerd-Address": f"{self.a.host}:{self.a.sibling_port}", "Peerd-Target": paths[0],
                  "Peerd-Origin": "/gone", "Peerd-Status": "200", "X-Accel-Redirect": "@fetch"}
        self.assertEqual(self.fetch(self.b, ["/mine", "/" + 3000 * "y"], forged), 2)
        self.assertEqual(self.fetch(self.b, paths[:1], {**forged, "Cookie": "session=1"}), 1)
        self.assertEqual(self.fetch(self.b, paths[1:2], {"Authorization": "Basic eDp5"}), 1)
        forged.update({"Via": "1.1 x", "X-Forwarded-Proto": "https", "Cache-Control": "no-cache"})
        self.assertEqual(self.fetch(self.b, paths[2:], forged), 0)

    def test_another_location_returns_to_its_own_origin(self):
        self.start(server_lines="""
            location ~ ^/images/ { set $peerd_origin @images; include ask.conf; }
            location @images {
                rewrite ^/images(.*) /img$1 break;
                proxy_pass http://$http_host;
            }""")
        url, expected = self.origin.url + "/images/1", (200, self.origin.body("/img/1"))
        self.assertEqual(self.a.get(url), expected)
        self.b.peerd.wait_to_know("A", [url])
        self.assertEqual(self.b.get(url), expected)
        self.assertEqual(self.b.request(url, method="POST", body=b"x").body, expected[1])
        self.assertEqual(self.origin.total(), 2)

    def test_a_background_update_goes_through_the_router(self):
        self.start(location_lines="proxy_cache_use_stale updating;"
                                  "proxy_cache_background_update on;")
        self.origin.headers["/news"] = {"Cache-Control": "max-age=1"}
        self.fetch(self.b, ["/news"])
        self.origin.headers, self.origin.bodies["/news"] = {}, b"new"
        wait_until(lambda: self.b.get(self.origin.url + "/news") == (200, b"new"), "the update")
        self.assertEqual(self.origin.total(), 2)
        self.assertEqual(self.b.read("error.log"), "")


class Keys(NginxTest):
    def share(self, urls, headers=None):
        """A fetches them by their second spelling; B's peerd must know them by their first."""
        for _, asked in urls:
            self.assertEqual(self.a.get(asked, headers)[0], 200)
        self.b.peerd.wait_to_know("A", [known for known, _ in urls])
        for _, asked in urls:
            self.assertEqual(self.b.get(asked, headers), self.a.get(asked, headers))
        self.assertEqual(self.origin.total(), len(urls))

    def test_a_key_with_a_method_and_a_decoded_path(self):
        self.start(key="$request_method|$host|$uri$is_args$args")
        self.share([("http://a.test/my%20file?x=%20", "http://A.test:8080/d/../my%20file?x=%20"),
                    ("http://a.test/caf%C3%A9%25", "http://a.test//caf%c3%a9%25")])
        path = "/x%0D%0APeerd-Key:%20GET%7Ca.test%7C/caf%c3%a9%25"
        self.assertEqual(self.b.get("http://a.test" + path), (200, self.origin.body(path)))

    def test_nginxs_default_key_with_the_site_named(self):
        self.start("--nginx-site", "https://www.test", key="http://backend$request_uri")
        self.share([("https://www.test/a?b", "http://anything.test/a?b")])
        self.assertEqual(self.a.probe("http://www.test/a?b").status, 504)

    def test_https_ends_in_front(self):
        self.start(key="$http_x_forwarded_proto://$host$request_uri")
        self.share([("https://www.test/a", "http://www.test/a")], {"X-Forwarded-Proto": "https"})
        self.assertEqual(self.b.get("http://www.test/a", {"X-Forwarded-Proto": "http"})[0], 200)
        self.assertEqual(self.origin.total(), 2)


class Doctor(NginxTest):
    def test_it_passes_a_good_site_and_has_the_cure_for_a_bad_one(self):
        self.start()
        self.assertEqual(self.b.faults(), {})
        self.assertIn("include the generated lines", self.b.peerd.ctl("doctor").stdout)
        self.fetch(self.b, 2 * self.warm("well"))
        wait_until(lambda: not self.b.faults(), "a clean report")

        (self.b.cache / "0/00").mkdir(parents=True, exist_ok=True)
        (self.b.cache / "0/00" / (32 * "0")).write_text(400 * "not a cache file")
        self.assertIn("delete them", wait_until(lambda: self.b.faults(), "it")["nginx files"])

        for flags, check, cure in (
                (("--nginx-cache-key", "$host|$request_uri"), "nginx keys", "nginx-cache-key"),
                (("--nginx-cache-path", f"{self.a.cache} keys_zone=site:1m"), "nginx files",
                 "nginx-cache-path"),
                (("--nginx-cache-path", f"{self.a.dir}/x keys_zone=site:1m"), "nginx cache",
                 "start nginx"),
                (("--nginx-access-log", self.a.dir / "x"), "nginx log", "digestctl config")):
            self.a.peerd.stop()
            self.a.peerd.start(*flags)
            self.assertIn(cure, self.a.faults()[check])

    def test_it_notices_a_site_that_ignores_the_siblings_lifetime(self):
        self.start(server_lines="proxy_ignore_headers X-Accel-Expires;")
        self.origin.headers["/aged"] = {"Cache-Control": "max-age=3600", "Age": 3000}
        self.assertEqual(self.fetch(self.b, self.warm_paths(["/aged"])), 0)
        wait_until(lambda: "nginx lifetimes" in self.b.faults(), "the finding")
        left = self.b.probe(self.origin.url + "/aged", AS_NGINX).headers["X-Accel-Expires"]
        self.assertLess(int(left), 600)


class Settings(LabTest):
    def test_nginx_accepts_the_config(self):
        node = Nginx(self.lab, "A", "--nginx-spool", self.lab.new_dir("a spool; #1") / "files")
        node.peerd.start()
        node.write_config()
        checked = subprocess.run(node.command("-t"), capture_output=True, text=True)
        self.assertEqual(checked.returncode, 0, checked.stderr)
        self.assertNotIn("[warn]", checked.stderr)

    def test_a_siblings_proxy_may_have_a_name(self):
        origin, peerd = Site(self.lab), Peerd(self.lab, "A").start()
        port = free_port("127.0.0.1")
        # The name must stand for some server of ours: one more, of this same nginx.
        node = Nginx(self.lab, "B", "--sibling", f"A={peerd.url},proxy=localhost:{port}",
                     http_lines=f"server {{ listen 127.0.0.1:{port}; expires 1h; return 200 A; }}")
        node.peerd.start()
        node.start()
        peerd.cache([origin.url + "/named"])
        node.peerd.wait_to_know("A", [origin.url + "/named"])
        self.assertEqual(node.get(origin.url + "/named"), (200, b"A"))

    def test_mistakes_are_named_with_their_fix(self):
        zone = ("--nginx-cache-path", f"{self.lab.dir}/c keys_zone=z:1m")
        for flags, cure in (
                (("--nginx-cache-path", "/var/cache/nginx"), "has no keys_zone"),
                (("--nginx-cache-key", "$host$request_uri$cookie_user"), "has $cookie_user"),
                (("--nginx-cache-key", "$scheme$proxy_host$request_uri"), "upstream's name")):
            self.assertIn(cure, run("peerd", "--check", *flags, expect=2).stderr)
        for i, (flags, cure) in enumerate((
                (zone, "nginx-cache-key is missing"),
                ((*zone, "--nginx-cache-key", "$request_uri"), "set nginx-site"))):
            with self.assertRaisesRegex(AssertionError, cure):
                (peerd := Peerd(self.lab, f"bad{i}", *flags)).start()
            peerd.kill()
        self.assertIn("peerd on;", Peerd(self.lab, "bare").start().ctl("config", "nginx").stdout)
