"""Who gets an object from nginx by configuration, and which variant."""
import contextlib
import http.client
import re

from lab.core import wait_until
from lab.nginx import AS_NGINX, Nginx, NginxTest, Site
from lab.peerd import Peerd
from lab.recommended import secret_file
from lab.release import LATEST, build_release
from lab.servers import Scripted


def ask_router(node, url, key):
    host, port = node.peerd.flags[node.peerd.flags.index("--nginx-router") + 1].split(":")
    with contextlib.closing(http.client.HTTPConnection(host, int(port), timeout=10)) as link:
        link.request("GET", url, headers={"Peerd-Key": key, "Peerd-Cache-Status": "MISS"})
        return link.getresponse().status


class WithASecret(NginxTest):
    def start(self, **options):
        super().start("--secret-file", secret_file(self.lab), **options)

    def test_only_the_siblings_site_gets_an_object(self):
        self.start()
        url, = self.urls(paths := self.warm_paths(["/guarded"]))
        for source in "127.0.0.1", self.a.host, self.b.host, self.lab.new_host():
            self.assertEqual(self.a.probe(url, AS_NGINX, source=source).status, 403)
        for credential in "", f"local={32 * '0'};":
            self.assertEqual(ask_router(self.b, url, credential + url), 204)
            picked = self.b.peerd.http("/v1/nginx/pick", {"Peerd-Key": credential + url,
                                                          "Peerd-Cache-Status": "MISS"})
            self.assertEqual((picked.status, picked.headers["Peerd-Proof"]), (404, None))
        self.assertEqual(self.fetch(self.b, paths, {"Peerd-Proof": "0.0"}), 0)
        wait_until(lambda: not self.a.faults() | self.b.faults(), "doctor to find no fault")

    def test_a_proof_is_good_for_one_object(self):
        self.start()
        one, other = self.urls(self.warm_paths(["/one", "/other"]))
        credential = re.search(r"local=\w+;", self.b.read("peerd.conf"))[0]
        picked = self.b.peerd.http("/v1/nginx/pick", {"Peerd-Key": credential + one,
                                                      "Peerd-Cache-Status": "MISS"})
        proof = {"Peerd-Proof": picked.headers["Peerd-Proof"]}
        self.assertEqual([self.a.probe(url, proof).status for url in (one, other)], [200, 403])

    def test_a_released_config_is_admitted_by_address_until_it_is_written_again(self):
        self.start()
        self.b.peerd.stop()
        with build_release(LATEST).selected():
            self.b.peerd.start()
            self.b.reload()
        self.b.peerd.stop()
        self.b.peerd.start()
        snippet = self.b.read("ask.conf")
        url, = self.urls(paths := self.warm_paths(["/released"]))
        wait_until(lambda: self.a.probe(url, source=self.b.host).status == 200, "B's address")
        self.assertEqual(self.fetch(self.b, paths), 0)
        self.assertIn("config sends none", self.b.peerd.ctl("doctor", expect=None).stdout)

        self.b.reload()
        self.assertEqual(self.b.read("ask.conf"), snippet)
        wait_until(lambda: self.a.probe(url, source=self.b.host).status == 403, "B's proofs")
        self.assertEqual(self.fetch(self.b, self.warm_paths(["/today"])), 0)


class OtherKinds(NginxTest):
    def test_they_get_only_what_is_known_to_be_public(self):
        self.start(location_lines="proxy_ignore_headers Vary;")
        token = {"Authorization": "Bearer t0k"}
        for path, control, vary, asked_with, status in (
                ("/anonymous", "max-age=600", None, None, 200),
                ("/authorized", "max-age=600", None, token, 504),
                ("/public", "public, max-age=600", None, token, 200),
                ("/varies", "public, max-age=600", "Accept-Encoding", None, 504)):
            with self.subTest(path):
                url = self.origin.url + path
                self.origin.headers[path] = {"Cache-Control": control, "Vary": vary}
                self.a.get(url, asked_with)
                self.a.shared_copy(url, AS_NGINX)
                self.assertEqual([self.a.probe(url).status,
                                  self.a.probe(url, AS_NGINX, absolute=True).status,
                                  self.a.probe(url, AS_NGINX | {"X-Varnish": "1"}).status],
                                 3 * [status])

    def test_a_variant_is_taken_only_if_this_site_would_keep_it_apart(self):
        self.origin = Site(self.lab)
        proxy, peerd = Scripted(self.lab), Peerd(self.lab, "A", "--idle-rate", 10000).start()
        head = ("HTTP/1.1 200 OK\r\nContent-Length: 6\r\nCache-Control: max-age=900\r\n"
                "Content-Encoding: gzip\r\nVary: ")
        for name, lines, vary, is_taken in (
                ("heeds", "", "Accept-Encoding", True),
                ("two", "", "Cookie, Accept-Encoding", False),
                ("ignores", "proxy_ignore_headers Vary;", "Accept-Encoding", False)):
            node = Nginx(self.lab, name, "--sibling",
                         f"A={peerd.url},proxy={proxy.host}:{proxy.port}", origin=self.origin,
                         location_lines=lines)
            node.peerd.start()
            node.start()
            own, theirs = self.urls([f"/{name}/own", f"/{name}/theirs"])
            self.origin.headers[f"/{name}/own"] = {"Vary": "Accept-Encoding"}
            node.get(own)
            node.wait_for_objects(1)
            proxy.response = f"{head}{vary}\r\n\r\ntheirs".encode()
            peerd.cache([theirs])
            node.peerd.wait_to_know("A", [theirs])
            self.assertEqual(node.get(theirs)[1] == b"theirs", is_taken, name)
            self.assertEqual(node.unshared("not_fetched"), {} if is_taken else {"variant": 1})

    def test_two_lines_of_vary_give_no_client_anothers_page(self):
        self.start()
        self.origin.headers["/me"] = {"Vary": "Cookie", "vary": "Accept-Encoding"}
        url = self.origin.url + "/me"
        self.a.get(url, {"Cookie": "alice"})
        self.warm_paths(["/later"])
        self.claim(["/me"])
        self.assertEqual(self.b.get(url, {"Cookie": "bob"})[1], self.origin.body("/me") + b"bob")
