"""Two Varnishes as setup leaves them: who gets an object, what crosses the link, what arrives."""
import concurrent.futures
import gzip
import json
import re
import socket
import subprocess
import time
import urllib.parse

from lab.core import LabTest, accepts, system_program, wait_until
from lab.network import isolate
from lab.varnish import ID_HEADER
from lab.varnish.mesh import SharedMeshTest, VarnishMesh
from lab.varnish.tap import Tap

setUpModule = isolate

VCL = """
sub vcl_recv {
    if (req.url ~ "^/guarded/" && req.http.Authorization != "Bearer key") { return (synth(401)); }
    if (req.url ~ "^/guarded/" || req.http.Cookie) { return (hash); }
    if (req.http.Grace) { set req.grace = std.duration(req.http.Grace, 0s); }
    set req.http.Visits = req.http.Visits + "recv;";
}
sub vcl_hash {
    if (req.http.Group) { hash_data(req.http.Group); }
    if (req.http.Device) { hash_data(req.http.Device); }
    unset req.http.Group;
}
sub vcl_backend_response {
    if (bereq.url ~ "^/forced/") { set beresp.ttl = 1h; return (deliver); }
    if (bereq.url ~ "^/stored/") { set beresp.storage = storage.large; }
    if (bereq.url ~ "^/stale/") {
        if (beresp.status >= 500) { return (abandon); }
        set beresp.ttl = 1s;
        set beresp.grace = std.duration(regsub(bereq.url, ".*grace=(\\w+).*", "\\1"), 0s);
        set beresp.keep = std.duration(regsub(bereq.url, ".*keep=(\\w+).*", "\\1"), 0s);
    }
}
sub vcl_deliver {
    set resp.http.Trail = req.http.Visits + req.restarts;
    set resp.http.Storage = obj.storage;
}
"""


def html(path, text, options=""):
    return f"{path}?html={urllib.parse.quote(text, safe='')}{options}"


class Pair(SharedMeshTest):
    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(2, "--varnish-cache-status", "--varnish-sibling-timeout", 1,
                             "--varnish-stream-size", 400000, vcl="import std;" + VCL)
        cls.a, cls.b = mesh.nodes
        cls.tap = Tap(mesh.lab, cls.a)
        for node in mesh.nodes:
            node.arguments += ["-s", "large=malloc,16m"]
        mesh.start_as_set_up()

    def get(self, node, path, headers=None):
        return node.get_apart(self.mesh.url(path), headers)

    def await_sharing(self):
        wait_until(lambda: self.mesh.cost(self.nodes, [f"/ready/{time.monotonic()}"]) == 1,
                   "the two to share")

    def logged(self, node, path):
        lines = subprocess.check_output(
            [system_program("varnishncsa"), "-d", "-n", node.dir / "varnish", "-F",
             "%U %{VCL_Log:peerd}x"], text=True).splitlines()
        return [line.removeprefix(path + " ") or "-" for line in lines
                if line.startswith(path + " ")]

    def test_only_the_siblings_proxy_gets_a_guarded_object(self):
        key = {"Authorization": "Bearer key"}
        mine, other = "/guarded/mine", "/guarded/other"
        self.assertEqual(self.mesh.cost([self.a], [mine, other], key), 2)
        self.assertEqual(self.mesh.cost([self.b], [mine], key), 0)
        self.assertEqual(self.get(self.b, mine)[0], 401)

        recorded = self.tap.requests_for(mine)[-1]
        self.mesh.cost([self.b], [other], key)
        other_hash = re.search("Peerd-Copy: .*", self.tap.requests_for(other)[-1])[0]
        proof = re.search(r"Peerd-Proof: (\S*)\r\n", recorded)
        wrong_proof = proof[1][:-1] + "01"[proof[1].endswith("0")]
        for source in (self.mesh.lab.new_host(), "127.0.0.1", self.a.host, self.b.host):
            for request in (recorded.replace(proof[0], ""),
                            recorded.replace(proof[1], wrong_proof),
                            re.sub("Peerd-Copy: .*", other_hash, recorded),
                            re.sub("Peerd-Copy: .*", other_hash, recorded).replace(mine, other)):
                self.assertEqual(self.tap.replay(request, source), (403, b""), request)
            self.assertEqual(self.a.probe(self.mesh.url(mine), key, source=source)[0], 403)
        self.assertEqual(self.tap.replay(recorded, self.b.host), (200, self.origin.body(mine)))

        # On the clients' port, all of that is an ordinary request.
        headers = dict(line.split(": ", 1) for line in recorded.split("\r\n")[1:] if line)
        self.assertEqual(self.get(self.a, mine, headers)[0], 401)

    def test_a_sibling_is_sent_only_what_finds_the_object(self):
        path = "/needs?Vary=Language,Absent"
        headers = {"Language": "de", "Group": "retail", "X-Api-Key": "k", "Cookie": "id=7",
                   "Peerd-Want": "x", "Peerd-Stale": "1", "Peerd-Proof": "mine"}
        self.assertEqual(self.mesh.cost(self.nodes, [path], headers), 1)
        self.assertEqual(self.b.headers["Variant"], "de/-")
        sent = "".join(self.tap.requests_for(path))
        self.assertEqual(set(re.findall(r"^([\w-]+): ", sent, re.M)),
                         {"Host", "Accept-Encoding", "Language", ID_HEADER, "Cache-Control",
                          "Connection", "Peerd-Copy", "Peerd-Headers", "Peerd-Proof"})
        self.assertNotRegex(sent, "retail|mine")
        for changes, variant in (({"Language": "fr"}, "fr/-"), ({"Absent": "1"}, "de/1"),
                                 ({"Group": "trade"}, "de/-")):
            self.assertEqual(self.mesh.cost([self.b, self.a], [path], {**headers, **changes}), 1)
            self.assertEqual(self.a.headers["Variant"], variant)

    def test_a_siblings_lookup_does_not_take_an_object_past_a_ban(self):
        path, tenant = "/tenant", {"Tenant": "one"}
        self.mesh.cost([self.a], [path], tenant)
        self.origin.change(path)
        self.mesh.ban(self.a, "req.http.Tenant == one")
        self.assertEqual(self.mesh.cost([self.b, self.a], [path], tenant), 1)

    def test_two_hashes_do_not_wait_for_each_other(self):
        hold = self.origin.hold("/groups")
        first = self.mesh.pool.submit(self.get, self.a, "/groups", {"Group": "one"})
        hold.await_request()
        waits = self.b.peerd.status()["lease_waits"]
        self.mesh.check(self.b, "/groups", {"Group": "two"})
        self.assertEqual(self.b.peerd.status()["lease_waits"], waits)
        hold.release()
        first.result()

    def test_whatever_the_site_caches_is_shared_as_it_is(self):
        for query in ("status=301&Location=/new", "status=404", "status=504", "status=403",
                      "status=204&size=0", "cc=private", "cc=no-store", "Set-Cookie=a", "size=0"):
            path = f"/forced/page?{query}"
            seen = []
            for node in self.nodes:
                seen.append((self.get(node, path), [
                    item for item in node.headers.items()
                    if item[0] not in ("Age", ID_HEADER, "Cache-Status")]))
            self.assertEqual(seen[0], seen[1], query)
            self.assertEqual(self.origin.fetches[path], 1, query)

    def test_an_esi_page_is_shared_unassembled(self):
        for options in ("", "&gzip=1"):
            own = "/own?cc=private&Vary=User" + options
            inner = html("/esi/inner", "<i>inner</i>", options)
            outer = html("/esi/outer", f'<b><esi:include src="{inner}"/></b>', options)
            page = html("/esi/page", f'<p><esi:include src="{outer}"/><esi:remove>no</esi:remove>'
                        f'<esi:include src="{own}"/>', "&validates=1" + options)
            for node in self.nodes:
                for encoding in ("gzip", "identity"):
                    self.origin.change(own)
                    status, body = self.get(node, page, {"Accept-Encoding": encoding})
                    body = gzip.decompress(body) if node.headers["Content-Encoding"] else body
                    self.assertEqual((status, body),
                                     (200, b"<p><b><i>inner</i></b>" + self.origin.body(own)))
                self.assertEqual(self.get(node, page, {"If-None-Match": 'W/"0"'}), (304, b""))
            self.assertEqual([self.origin.fetches[path] for path in (page, outer, inner, own)],
                             [1, 1, 1, 4])

    def test_a_hit_on_an_esi_page_counts_as_a_hit(self):
        page = html("/esi/counted", "<p><!--esi yes-->")
        self.get(self.a, page)
        self.mesh.settle()
        before = self.a.peerd.status()
        for _ in range(300):
            self.get(self.a, page)
        wait_until(lambda: self.a.peerd.status()["hits"] == before["hits"] + 300, "the hits")
        self.assertEqual(self.a.peerd.status()["requests"], before["requests"] + 300)

    def test_a_copy_goes_to_the_storage_that_the_site_chose(self):
        for number in range(4):
            self.assertEqual(self.mesh.cost(self.nodes, [f"/stored/{number}?size=900000"]), 1)
            self.assertEqual(self.b.headers["Storage"], "storage.large")

    def test_the_log_and_cache_status_say_where_a_miss_came_from(self):
        self.mesh.cost([self.a], ["/logged"])
        self.assertIsNone(self.a.headers["Cache-Status"])
        self.mesh.cost([self.b], ["/logged"])
        self.assertRegex(self.b.headers["Cache-Status"], r'^"V0"; hit; ttl=86\d+; detail=sibling$')
        self.mesh.cost([self.b], ["/logged"])
        self.assertIsNone(self.b.headers["Cache-Status"])
        self.mesh.cost([self.b], ["/logged"], {"Refresh": "1"})
        wait_until(lambda: len(self.logged(self.b, "/logged")) == 3, "the log")
        self.assertEqual(self.logged(self.b, "/logged"), ["sibling V0", "-", "origin skipped"])
        self.assertIn("origin no_copy", self.logged(self.a, "/logged"))

    def test_a_stale_copy_is_used_as_the_nodes_own_would_be(self):
        graced, failing, limited, kept, ended, purged = paths = (
            "/stale/a?grace=1h", "/stale/b?grace=1h", "/stale/c?grace=1h",
            "/stale/d?keep=1h&validates=1", "/stale/e?keep=1h", "/stale/f?grace=1h")
        group = {"Group": "retail"}
        self.mesh.cost([self.a], paths, group)
        old = {path: self.origin.body(path) for path in paths}
        self.origin.change(graced, limited)
        self.origin.failing.update((failing, ended, purged))
        self.b.peerd.ctl("purge", "--all", self.mesh.url(purged))
        time.sleep(1.1)

        hold = self.origin.hold(graced)
        self.assertEqual(self.get(self.b, graced, group), (200, old[graced]))
        self.assertEqual(self.b.headers["Trail"], "recv;0")
        self.assertGreaterEqual(int(self.b.headers["Age"]), 1)
        hold.await_request()
        hold.release()
        wait_until(lambda: self.get(self.b, graced, group)[1] != old[graced], "the refresh")

        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            self.assertEqual(list(pool.map(lambda _: self.get(self.b, failing, group), range(8))),
                             [(200, old[failing])] * 8)
        wait_until(lambda: self.b.peerd.status()["errors_prevented"] > 0, "the count")
        self.assertEqual(self.mesh.cost([self.b], [limited], {**group, "Grace": "0s"}), 1)
        self.assertEqual(self.mesh.cost([self.b], [kept], group), 1)
        self.assertEqual(self.origin.requests[kept]["If-None-Match"], '"0"')
        self.assertEqual([self.get(self.b, path, group)[0] for path in (ended, purged)], [503, 503])

    def test_a_slow_sibling_is_given_up_and_remembered(self):
        slow, after = "/slow?size=300000", "/slow/after"
        self.mesh.cost([self.a], [slow, after])
        self.tap.rates[slow] = 5000  # the client's timeout would come first
        self.assertEqual(self.mesh.cost([self.b], [slow, after]), 2)
        self.assertEqual(self.tap.requests_for(after), [])
        wait_until(lambda: "origin slow" in self.logged(self.b, "/slow"), "the log")
        self.await_sharing()

    def test_another_vcl_neither_gets_copies_nor_serves_the_port(self):
        original = self.b.vcl
        self.addCleanup(self.await_sharing)
        self.addCleanup(self.b.admin, "vcl.use", "boot")
        self.addCleanup(setattr, self.b, "vcl", original)
        self.mesh.cost([self.a], ["/vcl/earlier"])
        self.b.vcl = "sub vcl_backend_response { set beresp.http.Edited = true; }" + original
        self.b.reload()
        self.assertEqual(self.mesh.cost([self.b], ["/vcl/earlier"]), 0)
        self.assertEqual(self.mesh.cost(self.nodes, ["/vcl/a"]), 2)
        self.assertEqual(self.b.headers["Edited"], "true")
        self.assertEqual(self.mesh.cost(self.nodes[::-1], ["/vcl/b"]), 2)
        self.assertIsNone(self.a.headers["Edited"])
        wait_until(lambda: "other_vcl" in json.dumps(self.a.peerd.status()["feeds"]), "the count")

        # A connection from before the change, whose request comes after it.
        port = (self.b.host, self.b.sibling_port)
        with socket.create_connection(port, 30) as link:
            link.sendall(b"GET /vcl/stranger HTTP/1.1\r\n")
            self.b.peering = False
            self.b.reload()
            self.b.peering = True
            wait_until(lambda: not accepts(port), "the port to close")
            with self.assertRaises(ConnectionError):
                link.sendall(b"Host: a\r\n\r\n")
                if not link.recv(100):
                    raise ConnectionAbortedError
        self.assertEqual(self.origin.fetches["/vcl/stranger"], 0)

    def test_a_released_vcl_finds_a_copy_by_the_sites_own_hash(self):
        """It goes on to the site's vcl_hash, and so asks for all of the client's headers."""
        self.addCleanup(self.a.admin, "vcl.use", "boot")
        site, include = self.a.write_vcl(), self.a.dir / "peerd.vcl"
        text, count = re.subn(r"peerd.intervenes.* peerd.wants_copy\(\)",
                              "peerd.from_sibling() && false", include.read_text())
        self.assertEqual(count, 1)
        include.write_text(text)
        self.a.admin("vcl.load", "released", site)
        self.a.admin("vcl.use", "released")
        self.assertEqual(self.mesh.cost(self.nodes, ["/released"], {"Cookie": "id=7"}), 1)
        self.assertNotIn("id=7", "".join(self.tap.requests_for("/released")))
        self.assertEqual(self.mesh.cost(self.nodes, ["/released"], {"Device": "tv"}), 1)

    def test_what_a_draining_node_alone_holds_is_taken_over(self):
        page = html("/esi/drained", '<p><esi:remove>no</esi:remove>', "&gzip=1")
        visits = [("/drained", {}), ("/drained", {"Group": "trade"}), (page, {}),
                  ("/forced/drained?status=404", {}), ("/stale/drained?grace=1h", {}),
                  ("/drained?Vary=Language", {"Language": "de | 100%"}),
                  ("/drained?Vary=Language", {"Language": "fr"}), ("/drained?Vary=Language", {})]
        expected = [(self.get(self.a, *visit), self.a.headers["Variant"]) for visit in visits]
        time.sleep(1.1)
        self.mesh.settle()
        fetches = self.origin.total()
        self.addCleanup(self.await_sharing)
        self.addCleanup(self.a.peerd.ctl, "drain", "--undo")
        self.a.peerd.ctl("drain", "--timeout", 60)
        self.assertEqual(self.origin.total(), fetches)
        self.origin.failing.update(path for path, _ in visits)
        for visit, response in zip(visits, expected):
            self.assertEqual((self.get(self.b, *visit), self.b.headers["Variant"]), response)
            self.assertIsNone(self.b.headers["Cache-Status"], visit)
            self.assertGreaterEqual(int(self.b.headers["Age"]), 1)


class FullCache(LabTest):
    def test_in_a_drain_it_evicts_only_for_what_is_used_more(self):
        mesh = VarnishMesh(self.lab, 2, cache_mb=2).start_as_set_up()
        leaving, full = mesh.nodes
        cold, hot = "/cold?size=200000", "/hot?size=200000"
        mesh.cost([full], [f"/own/{i}?size=50000" for i in range(45) for _ in range(3)])
        mesh.cost([leaving], [cold] + [hot] * 30)
        mesh.settle()
        leaving.peerd.ctl("drain", "--timeout", 60, expect=None)
        wait_until(lambda: json.loads(full.peerd.ctl("why", "--json", mesh.url(cold)).stdout)
                   ["reason"] == "no_room", "the reason")
        leaving.process.kill()
        self.assertEqual([mesh.cost([full], [path]) for path in (hot, cold)], [0, 1])
