"""The nginx module: what it shares, with whom, and what the site's own rules still mean."""
import contextlib
import http.client
import ssl
import time

from lab.core import shell, wait_until
from lab.mesh import learn
from lab.nginx import Nginx, Site, exchange
from lab.nginx.module import (MODULE, ModuleNginx, ModuleTest, start_module_mesh, through_relay,
                              valid_until)
from lab.squid import Squid, start_mesh
from lab.varnish import Varnish


class Sharing(ModuleTest):
    def test_a_copy_keeps_its_headers_and_its_remaining_lifetime(self):
        self.start(lines="add_header X-From $peerd_sibling_name;",
                   http_lines="gzip on; gzip_types *; add_header X-Twice 1; limit_rate 10m;")
        self.origin.headers["/a"] = {"Cache-Control": "max-age=600", "Via": "1.1 cdn", "Age": 5}
        self.assertEqual(self.result(self.a, "/a"), "MISS")
        time.sleep(2)
        copy, hit = self.ask(self.b, "/a"), self.ask(self.a, "/a")
        self.assertEqual((copy.headers["X-Result"], copy.headers["X-From"]), ("SIBLING", "A"))
        self.assertEqual(*([header for header in each.getheaders()
                            if header[0] not in ("Date", "X-Result", "X-From")]
                           for each in (copy, hit)))
        self.assertEqual(self.result(self.b, "/a"), "HIT")
        original, stored = (valid_until(n.file_of(self.origin.url + "/a")) for n in self.nodes)
        self.assertIn(original - stored, range(0, 10))

    def test_no_credential_or_cookie_reaches_a_sibling(self):
        self.origin = Site(self.lab)
        site = """proxy_cache_key $scheme://$http_host$request_uri;
                  location / { proxy_pass ORIGIN; }
                  location /keyed { proxy_cache_key $scheme://$http_host$request_uri$cookie_id;
                                    proxy_pass ORIGIN; }"""
        a, b = (ModuleNginx(self.lab, name, "--collapse", 20, origin=self.origin, site=site)
                for name in "AB")
        tap, seen = through_relay(a), []
        tap.get_request = tapped(tap.get_request, seen)
        start_module_mesh([a, b])
        secrets = {"Authorization": "Bearer SECRET", "Cookie": "id=SECRET", "X-Api-Key": "SECRET"}
        self.origin.headers["/varied"] = {"Vary": "Cookie"}
        for path in ("/plain", "/keyed", "/varied"):
            self.assertEqual(self.ask(a, path, secrets).body, self.ask(b, path, secrets).body)
        self.assertEqual(self.origin.total(), 3)
        self.assertIn(b"Peerd-Want", b"".join(seen))
        self.assertNotIn(b"SECRET", b"".join(seen))
        self.assertEqual(self.ask(b, "/varied").body, self.origin.body("/varied"))

    def test_the_sites_rules_mean_what_they_meant(self):
        self.start(lines="""proxy_cache_bypass $http_x_bypass; proxy_no_cache $http_x_no_cache;
                            location /closed { deny all; proxy_pass ORIGIN; }
                            location /off { peerd off; proxy_pass ORIGIN; }
                            location /rare { proxy_cache_min_uses 2; proxy_pass ORIGIN; }""")
        for path in ("/bypass", "/no-cache", "/off", "/rare", "/rare"):
            self.result(self.a, path)
        self.assertEqual(self.ask(self.b, "/closed").status, 403)
        self.assertEqual(self.result(self.b, "/bypass", {"X-Bypass": "1"}), "BYPASS")
        self.assertEqual([self.result(self.b, "/no-cache", {"X-No-Cache": "1"}) for _ in "12"],
                         2 * ["SIBLING"])
        self.assertEqual(self.result(self.b, "/off"), "MISS")
        self.assertEqual([self.result(self.b, "/rare") for _ in "123"],
                         ["SIBLING", "SIBLING", "HIT"])

    def test_peerd_hears_of_each_request_with_no_log(self):
        self.start(lines="access_log off;")
        for i in range(300):
            self.result(self.a, f"/{i % 7}")
        wait_until(lambda: self.a.peerd.status()["requests"] == 300, "the requests")
        self.assertEqual(self.a.feed_status()["requests"]["hits"], 293)

    def test_a_siblings_stale_variants_are_revalidated_once_for_all(self):
        self.start(lines="proxy_cache_revalidate on; proxy_cache_valid 200 3s;")
        self.origin.headers["/a"] = {"Cache-Control": None, "ETag": '"1"', "Vary": "X-Size"}
        sizes = [{"X-Size": size} for size in ("small", "large")]

        def results(node):
            return [self.ask(node, "/a", size).headers["X-Result"] for size in sizes]
        self.assertEqual(results(self.a), 2 * ["MISS"])
        self.a.wait_for_objects(3)  # the URL, and each variant
        wait_until(lambda: max(map(valid_until, self.a.files())) + 1 < time.time(), "the expiry")
        self.assertEqual(results(self.b), 2 * ["REVALIDATED"])
        self.assertEqual(results(self.a), 2 * ["SIBLING"])
        self.assertEqual(self.origin.total(), 4)

    def test_https_in_front_and_behind(self):
        key, certificate = self.lab.dir / "key.pem", self.lab.dir / "certificate.pem"
        shell("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
              "-nodes", "-subj", "/CN=site", "-keyout", key, "-out", certificate)
        origin, context = Site(self.lab), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, key)
        origin.socket = context.wrap_socket(origin.socket, server_side=True)
        origin.url = origin.url.replace("http:", "https:")
        self.start(origin=origin, listen_options="ssl",
                   lines=f"ssl_certificate {certificate}; ssl_certificate_key {key};")
        client = ssl.create_default_context(cafile=certificate)
        client.check_hostname = False
        for node in self.nodes:
            node.connection = http.client.HTTPSConnection(node.host, node.port, context=client)
        self.assertEqual([self.result(node, "/a") for node in self.nodes], ["MISS", "SIBLING"])

    def test_what_was_cached_before_is_advertised_until_it_is_evicted(self):
        self.start(cache_mb=1, origin=Site(self.lab, body_bytes=100_000))
        self.a.peerd.stop()
        self.result(self.a, "/old")
        self.a.peerd.start()
        learn(self.a, self.b, [self.origin.url + "/old"])
        self.assertEqual(self.result(self.b, "/old"), "SIBLING")
        for i in range(20):
            self.result(self.a, f"/{i}")
        wait_until(lambda: self.a.peerd.status()["objects"] == len(self.a.files()) <= 10,
                   "the digest to follow the evictions")


def tapped(accept, seen):
    """Makes a server's connections append what they receive to `seen`."""
    class Tapped:
        def __init__(self, connection):
            self.connection = connection

        def __getattr__(self, name):
            return getattr(self.connection, name)

        def recv(self, size):
            seen.append(self.connection.recv(size))
            return seen[-1]

    def accept_tapped():
        connection, address = accept()
        return Tapped(connection), address
    return accept_tapped


class Purges(ModuleTest):
    def start_warm(self, key):
        self.start("--purge-siblings", count=3, lines="proxy_cache_bypass $http_x_refresh;",
                   site=f"proxy_cache_key {key}; LINES location / {{ proxy_pass ORIGIN; }}")
        for node in self.nodes:
            self.result(node, "/a")
            wait_until(lambda: node.feed_status()["zone_site"]["files"], "peerd to read the file")
        self.origin.bodies["/a"] = b"new"

    def check_one_new_fetch(self, purged):
        wait_until(lambda: not any(node.files() for node in purged), "the purge")
        for node in reversed(self.nodes):
            self.result(node, "/a")
        self.assertEqual(self.origin.total(), 2)

    def test_a_deleted_file_is_purged_everywhere_whatever_its_key(self):
        self.start_warm("v1$uri$http_accept")
        self.a.files()[0].unlink()
        self.check_one_new_fetch(self.nodes)

    def test_a_forced_refresh_bars_the_older_copies(self):
        self.start_warm("$uri")
        self.origin.headers["/a"] = {"Cache-Control": "max-age=1"}
        self.result(self.a, "/a", {"X-Refresh": "1"})
        wait_until(lambda: self.result(self.a, "/a") == "EXPIRED", "the new copy to expire")

    def test_a_url_is_purged_by_digestctl(self):
        self.start_warm("$scheme://$http_host$request_uri")
        self.b.peerd.ctl("purge", "--all", self.origin.url + "/a")
        self.check_one_new_fetch(self.nodes)


class SiblingsPort(ModuleTest):
    def test_it_serves_siblings_alone_and_never_asks_the_origin(self):
        self.start(http_lines="deny 127.0.0.1;",
                   lines="allow all; proxy_ignore_headers Set-Cookie;")
        self.origin.headers["/cookie"] = {"Set-Cookie": "a=1"}
        for path in ("/a", "/cookie"):
            self.result(self.a, path)
        url, stranger = self.origin.url + "/a", self.lab.new_host()
        self.assertEqual(self.a.shared_copy(url).body, self.origin.body("/a"))
        self.assertEqual(self.a.probe(url, method="HEAD").headers["Content-Length"], "512")
        self.assertEqual(self.a.probe(url, source=stranger).status, 403)
        for path, options in (("/absent", {}), ("/cookie", {}), ("/a", {"method": "POST"}),
                              ("/a", {"headers": {"Peerd-Want": "site ../../x"}})):
            self.assertEqual(self.a.probe(self.origin.url + path, **options).status, 504)
        self.assertEqual(self.origin.total(), 2)
        wait_until(lambda: self.a.feed_status()["requests"]["refused"] == 1, "the count")

    def test_another_kind_of_proxy_gets_only_what_is_known_to_be_public(self):
        self.start(lines="""location /inside { allow 127.0.0.1; deny all; proxy_pass ORIGIN; }
                            location /asked { auth_request /anyone; proxy_pass ORIGIN; }
                            location = /anyone { return 204; }""")
        self.origin.headers["/mine"] = {"Cache-Control": "max-age=600"}
        for path, headers, status in (
                ("/token", {"Authorization": "Bearer t"}, 504), ("/inside", {}, 504),
                ("/asked", {}, 504), ("/mine", {"Cookie": "id=1"}, 504),
                ("/public", {"Cookie": "id=1"}, 200)):
            with self.subTest(path):
                self.assertEqual([self.result(node, path, headers) for node in self.nodes],
                                 ["MISS", "SIBLING"])
                self.assertEqual([node.probe(self.origin.url + path).status for node in self.nodes],
                                 2 * [status])

    def test_a_sibling_joins_with_no_reload(self):
        self.origin = Site(self.lab)
        a, b = (ModuleNginx(self.lab, name, origin=self.origin) for name in "AB")
        settings = a.dir / "peerd.conf"
        settings.write_text("")
        a.peerd.start("--config", settings)
        b.follow(a)
        b.peerd.start()
        a.start().get(self.origin.url + "/a")
        learn(a, b.start(), [self.origin.url + "/a"])
        settings.write_text(f"sibling = {b.sibling_spec()}\n")
        a.peerd.ctl("reload")
        self.assertEqual(b.get(self.origin.url + "/a"), (200, self.origin.body("/a")))
        self.assertEqual(self.origin.total(), 1)

    def test_the_printed_configuration_is_all_that_nginx_needs(self):
        node = ModuleNginx(self.lab, "A", origin=Site(self.lab), peering=False,
                           http_lines="include DIR/printed.conf;")
        printed = node.peerd.start().ctl("config", "nginx").stdout
        (node.dir / "printed.conf").write_text(printed.replace(":3128", f":{node.sibling_port}"))
        node.config = f"load_module {MODULE};\n{node.config}"
        node.start().wait_for_module()
        with contextlib.closing(http.client.HTTPConnection(node.host, node.sibling_port)) as link:
            self.assertEqual(exchange(link, "http://site.example/", {}, "GET").status, 504)


class OtherProxies(ModuleTest):
    def check_both_ways(self, make):
        self.origin = Site(self.lab)
        module, other = ModuleNginx(self.lab, "module", origin=self.origin), make()
        start_mesh([module, other])
        self.origin.headers["/session"] = {"Vary": "Cookie"}
        for holder, asker in ((other, module), (module, other)):
            path = f"/{holder.name}?q=a%20b"
            self.origin.headers[path] = {"Vary": "Accept-Language", "Via": "1.1 cdn"}
            url, headers = self.origin.url + path, {"Accept-Language": "de"}
            expected = holder.get(url, headers)
            learn(holder, asker, [url])
            self.assertEqual(asker.get(url, headers), expected)
            self.assertEqual(self.origin.fetches[path], 1, f"from {holder.name}")
            self.assertEqual(module.request(url, headers).headers.get_all("Via"), ["1.1 cdn"])
        other.get(self.origin.url + "/session")
        learn(other, module, [self.origin.url + "/session"])
        self.assertEqual(self.ask(module, "/session", {"Cookie": "id=7"}).body,
                         self.origin.body("/session") + b"id=7")

    def test_nginx_by_configuration(self):
        self.check_both_ways(lambda: Nginx(self.lab, "other", origin=self.origin))

    def test_squid(self):
        self.check_both_ways(lambda: Squid(self.lab, "other", "--squid-icp-timeout", 2000))

    def test_varnish(self):
        self.check_both_ways(lambda: Varnish(self.lab, "other", self.origin))
