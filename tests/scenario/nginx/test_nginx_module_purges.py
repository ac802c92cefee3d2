"""Every kind of purge on nginx with the module, in the ways that sites send them."""
import concurrent.futures
import hashlib
import json
import pathlib
import threading

from lab.core import wait_until
from lab.nginx.purging import CACHE_PURGE, LUA, PurgingTest

GONE = """
    location ~ ^/gone(/.*) { proxy_cache_purge site $scheme://$http_host$1; }
    location /same/ {
        proxy_cache_key $scheme://$http_host$request_uri;
        proxy_cache_purge PURGE from 127.0.0.0/8;
        proxy_pass ORIGIN;
    }
    error_page 404 /sorry;
    location = /sorry { return 200; }
"""


class Kinds(PurgingTest):
    def test_each_removes_what_it_covers_and_no_more(self):
        self.start()
        self.origin.tags = {"1": {"Surrogate-Key": "red blue"}, "2": {"Cache-Tag": "green,red"},
                            "3": {"xkey": "redder"}}
        for base in "/url", "/default", "/opaque":
            paths = [f"{base}/a/1", f"{base}/a/2", f"{base}/b/3", f"{base}/b/30"]
            for kind, text, covered in (("url", self.url(paths[2]), paths[2:3]),
                                        ("prefix", self.url(f"{base}/b/"), paths[2:]),
                                        ("tag", "red", paths[:2]), ("everything", "", paths)):
                with self.subTest(base=base, kind=kind):
                    self.fill(paths)
                    self.change(covered)
                    response = self.order(self.b, {kind: text})
                    self.assertEqual((response.status, removed(response.body)),
                                     (200, 2 * [len(covered)]))
                    self.assertEqual(self.cost(paths), len(covered))
            self.purge("--everything")

    def test_a_purge_finds_files_that_peerd_has_not_seen_arrive(self):
        self.start()
        paths = self.fill(["/default/page?a=%20", "/opaque/page?a=%20"])
        for node in self.nodes:
            node.peerd.stop()
            node.peerd.start()
        self.wait_for_mesh()
        self.change(paths)
        self.assertEqual(removed(self.purge("--json", *map(self.url, paths))), [2, 2])
        self.assertEqual(self.cost(paths), 2)
        self.assertIn("matched nothing", self.purge(self.url("/default/*")))

    def test_a_soft_purge_leaves_the_copy_for_errors_and_revalidation(self):
        self.start(lines="proxy_cache_use_stale http_503; proxy_cache_revalidate on;")
        self.origin.headers["/url/soft"] = {"ETag": '"1"'}
        self.fill(["/url/soft"])
        self.assertEqual(removed(self.purge("--json", "--soft", self.url("/url/soft"))), [1, 1])
        self.origin.headers["/url/soft"] = {}
        self.origin.statuses["/url/soft"] = 503
        self.assertEqual([self.result(node, "/url/soft") for node in self.nodes], 2 * ["STALE"])
        self.origin.headers["/url/soft"] = {"ETag": '"1"'}
        self.assertEqual(self.result(self.a, "/url/soft"), "REVALIDATED")
        self.assertEqual(self.result(self.a, "/url/soft"), "HIT")

    def test_the_location_names_what_is_wrong(self):
        self.start()
        for query in {}, {"url": self.url("/a"), "tag": "b"}, {"tag": "a\nb"}, {"ban": "x"}:
            response = self.order(self.a, query)
            self.assertEqual((response.status, list(json.loads(response.body))), (400, ["error"]))
        self.assertEqual(self.ask(self.a, "/denied?everything", method="POST").status, 403)
        self.b.peerd.stop()
        self.assertEqual(self.order(self.b, {"tag": "a"}).status, 503)
        self.assertEqual(self.order(self.a, {"tag": "a"}).status, 504)


class TheSitesOwn(PurgingTest):
    def test_ngx_cache_purge_and_rm_reach_every_node(self):
        self.start(modules=[CACHE_PURGE], lines=GONE)
        for path, purge in (
                ("/url/absent", lambda: self.ask(self.b, "/gone/url/absent")),
                ("/url/present", lambda: self.ask(self.a, "/gone/url/present")),
                ("/same/absent", lambda: self.ask(self.b, "/same/absent", method="PURGE")),
                ("/url/deleted", lambda: self.a.file_of(self.url("/url/deleted")).unlink())):
            # Release 2.3 crashes a plain nginx on proxy_cache_purge with a method.
            if "same" in path and b"_response_type" not in pathlib.Path(CACHE_PURGE).read_bytes():
                continue
            with self.subTest(path):
                self.fill([path], self.nodes[:1] if "absent" in path else self.nodes)
                self.change([path])
                purge()
                wait_until(lambda: not self.has_file(path), "the files to go")
                self.purge("--tag", "to-wait-for-both")
                self.assertEqual(self.cost([path]), 1)

    def has_file(self, path):
        name = hashlib.md5(self.url(path).encode()).hexdigest()
        return any(file.name == name for node in self.nodes for file in node.files())

    def test_after_a_refresh_no_node_takes_the_older_copy(self):
        self.start(count=3, lines="proxy_cache_bypass $http_refresh;")
        paths = self.fill([f"/url/{i}" for i in range(10)], self.nodes[:2])
        self.change(paths)
        for path in paths:
            self.assertEqual(self.result(self.a, path, {"Refresh": "1"}), "BYPASS")
        self.purge("--tag", "to-wait-for-all")
        self.assertEqual(self.cost(paths, self.nodes[2:]), 0)

    def test_nor_an_older_variant(self):
        self.start(count=3, lines="proxy_cache_bypass $http_refresh;")
        self.origin.headers["/url/v"] = {"Vary": "Kind"}
        for node, kind in (self.a, "1"), (self.a, "2"), (self.nodes[2], "1"):
            wait_until(lambda: self.ask(node, "/url/v", {"Kind": kind}).headers["X-Result"]
                       == "HIT", "the variant")
        self.change(["/url/v"])
        self.ask(self.b, "/url/v", {"Kind": "2", "Refresh": "1"})
        self.purge("--tag", "to-wait-for-all", node=self.b)
        self.b.process.kill()
        self.assertEqual(self.ask(self.nodes[2], "/url/v", {"Kind": "2"}).body,
                         self.origin.body("/url/v") + b"2")

    def test_rm_is_a_purge_before_nginx_has_loaded_its_index(self):
        self.start()
        idle, asked = paths = self.fill(["/url/idle", "/url/asked"])
        self.a.hang_up()
        self.a.process.stop()
        self.a.start()
        self.result(self.a, "/url/to-wait-for-a-worker")
        self.change(paths)
        self.a.file_of(self.url(asked)).unlink()
        self.result(self.a, asked)
        self.a.file_of(self.url(idle)).unlink()
        wait_until(lambda: not self.b.files(), "both purges")

    def test_with_min_free_an_eviction_is_no_purge_and_rm_is_one(self):
        self.start(limits="max_size=1m min_free=1m")
        self.fill(["/url/kept", "/url/deleted"])
        self.a.file_of(self.url("/url/deleted")).unlink()
        wait_until(lambda: len(self.b.files()) == 1, "the purge")
        self.origin.body_bytes = 100_000
        for i in range(30):
            self.result(self.a, f"/url/large/{i}")
        self.a.reload()  # its cache manager starts at once
        wait_until(lambda: len(self.a.files()) <= 10, "the evictions")
        self.settle_deletions(self.a, "/url/large/29")
        self.assertEqual(self.a.peerd.status()["purges_sent"], 2)
        self.assertEqual(len(self.b.files()), 1)


class BesideLua(PurgingTest):
    def test_a_key_and_a_subrequest_from_lua_are_shared_and_purged(self):
        self.start(modules=LUA, lines="""
            location /keyed/ {
                set_by_lua_block $key { return ngx.md5(ngx.var.request_uri) }
                access_by_lua_block { ngx.sleep(0.001) }
                body_filter_by_lua_block { ngx.arg[1] = ngx.arg[1] }
                proxy_cache_key $key;
                proxy_pass ORIGIN;
            }
            location /captured {
                content_by_lua_block { ngx.print(ngx.location.capture("/default/part").body) }
            }""")
        for _ in range(2):
            self.assertEqual(self.cost(["/keyed/page"]), 1)
            before = self.origin.total()
            for node in self.nodes:
                self.assertEqual(self.ask(node, "/captured").body,
                                 self.origin.body("/default/part"))
            self.assertEqual(self.origin.total() - before, 1)
            self.change(["/keyed/page", "/default/part"])
            self.purge(self.url("/keyed/page"), self.url("/default/part"))


class Overlapping(PurgingTest):
    def test_a_fetch_that_a_purge_overtakes_is_not_stored(self):
        self.start()
        respond, asked, release = self.origin.respond, threading.Semaphore(0), threading.Event()

        def respond_slowly(request):
            response = respond(request)
            asked.release()
            release.wait(30)
            return response
        self.origin.respond = respond_slowly
        self.origin.tags = {"tagged": {"Cache-Tags": "slow"}}
        for path, purge in (("/default/slow", [self.url("/default/slow")]),
                            ("/opaque/slow", ["--prefix", self.url("/opaque/")]),
                            ("/url/tagged", ["--tag", "slow"])):
            with self.subTest(path), concurrent.futures.ThreadPoolExecutor() as pool:
                release.clear()
                first = pool.submit(self.ask, self.b, path)
                self.assertTrue(asked.acquire(timeout=30))
                self.change([path])
                self.purge(*purge)
                release.set()
                self.assertEqual(first.result().status, 200)
                self.assertEqual(self.cost([path], self.nodes[::-1]), 1)
                asked.acquire()


class Deploys(PurgingTest):
    def cost_after_wiping(self, rule):
        self.start(on_empty=rule)
        paths = self.fill([f"/url/{i}" for i in range(10)])
        self.wipe(self.b)
        if rule == "warm":
            self.b.peerd.wait_to_know("A", list(map(self.url, paths)))
        return self.cost(paths, [self.b])

    def test_a_wiped_cache_is_flushed(self):
        self.assertEqual(self.cost_after_wiping("flush"), 10)
        self.assertEqual(len(self.a.files()), 10)

    def test_or_warmed(self):
        self.assertEqual(self.cost_after_wiping("warm"), 0)

    def test_a_rolling_change_of_generation_leaves_no_old_page(self):
        self.start(generation="one")
        paths = self.fill([f"/url/{i}" for i in range(5)])
        self.change(paths)
        for node, fetches in (self.a, 5), (self.b, 0):
            node.peerd.stop()
            node.peerd.start("--generation", "two")
            wait_until(lambda: node.peerd.http("/readyz").status == 200, "the flush")
            self.wait_for_mesh(both_ways=node is self.b)
            if node is self.b:
                node.peerd.wait_to_know("A", list(map(self.url, paths)))
            self.assertEqual(self.cost(paths, [node]), fetches)


def removed(results):
    return [node["removed"] for node in json.loads(results)]
