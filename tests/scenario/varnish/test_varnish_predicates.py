"""Purges by tag, by prefix and of everything, hard and soft, and what a restart does to them."""
import json
import socket
import time

from lab.core import wait_until
from lab.network import isolate
from lab.recommended import as_set_up
from lab.varnish.mesh import SharedMeshTest, confirm_purge

setUpModule = isolate

VCL = """
import xkey;
sub vcl_recv {
    if (req.method == "XKEY") { return (synth(200, xkey.purge(req.http.What))); }
    if (req.method == "XSOFT") { return (synth(200, xkey.softpurge(req.http.What))); }
    if (req.method == "TAG") { peerd.purge(tag, req.http.What); return (synth(200)); }
    if (req.method == "PREFIX") { peerd.purge(prefix, req.http.What); return (synth(200)); }
    if (req.method == "EXPIRE" || req.method == "DROP") { return (hash); }
}
sub vcl_hash { if (req.url ~ "^/any-host/") { hash_data(req.url); return (lookup); } }
sub purge_by_module {
    if (req.method == "EXPIRE") { purge.soft(0s, 1h); return (synth(200)); }
    if (req.method == "DROP") { purge.hard(); return (synth(200)); }
}
sub vcl_hit { call purge_by_module; }
sub vcl_miss { call purge_by_module; }
sub vcl_backend_response { set beresp.grace = 1h; }
"""


class Purging(SharedMeshTest):
    @classmethod
    def make_mesh(cls, *arguments, **options):
        mesh = super().make_mesh(*arguments, **options)
        for node in mesh.nodes:  # or Vinyl's child takes a minute to stop, waiting for idle workers
            node.parameters.append("debug=+vclrel")
        return mesh

    def send(self, node, method, what="", path="/", **headers):
        status, _ = node.get_apart(self.mesh.url(path), {"What": what, **headers}, method)
        self.assertEqual(status, 200)

    def purge(self, node, *arguments):
        """How many objects each node removed."""
        answer = json.loads(node.peerd.ctl("purge", "--all", "--json", *arguments).stdout)
        return [entry["removed"] for entry in sorted(answer, key=lambda entry: entry["name"])]

    def is_cached(self, node, path):
        self.mesh.check(node, path)
        return node.headers["Hits"] != "0"

    def restart_child(self, node):
        node.hang_up()
        node.admin("stop")
        node.admin("start")


class AsSetUp(Purging):
    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(3, "--tag-header", "Labels", vcl=VCL)
        cls.a, cls.b, cls.c = map(as_set_up, cls.nodes)
        mesh.start().wait_for_members()

    def test_each_kind_removes_what_it_covers_and_counts_it(self):
        headers = ("Surrogate-Key", "Xkey", "Cache-Tag", "Cache-Tags", "X-HashTwo", "Labels")
        tagged = [f"/tagged?{name}=x,red" for name in headers] + ["/tagged?Cache-Groups=%22red%22"]
        below = ["/dir/a", "/dir/b?c=d"]
        others = ["/tagged?Xkey=redder", "/directory"]
        self.mesh.cost(self.nodes[:2], tagged + below + others)
        for paths, *arguments in ((tagged, "--tag", "red"),
                                  (below, "--prefix", self.mesh.url("/dir/"))):
            self.origin.change(*paths)
            self.assertEqual(self.purge(self.c, *arguments), [len(paths), len(paths), 0])
            self.assertEqual(self.mesh.cost(self.nodes, paths), len(paths))
            self.assertTrue(all(self.is_cached(self.a, path) for path in others))
        self.assertEqual(self.mesh.cost([self.c], others), 0)

    def test_the_sites_purge_is_relayed_by_a_node_without_the_page(self):
        for method in ("XKEY", "TAG", "PREFIX", "DROP", "PURGE"):
            path = f"/relayed/{method}?Xkey={method}"
            self.mesh.cost([self.a, self.b], [path])
            self.origin.change(path)
            self.send(self.c, method, path[:-3] if method == "PREFIX" else f"x, {method}", path)
            self.mesh.deliver_purges(self.c)
            self.assertEqual(self.mesh.cost(self.nodes, [path]), 1, method)

    def test_more_tags_than_one_purge_carries(self):
        path = "/many?Xkey=last"
        self.mesh.cost([self.a], [path])
        self.origin.change(path)
        self.c.admin("param.set", "http_req_hdr_len", "24k")
        self.c.hang_up()
        self.send(self.c, "XKEY", " ".join([*(f"tag-{i:05}" for i in range(2000)), "last"]))
        self.mesh.deliver_purges(self.c)
        self.mesh.check(self.a, path)

    def test_a_soft_purge_leaves_the_copy_for_grace(self):
        for how in ("XSOFT", "EXPIRE", "digestctl"):
            path = f"/soft/{how}?Xkey={how}"
            self.mesh.cost([self.a, self.b], [path])
            old = self.origin.body(path)
            self.origin.change(path)
            if how == "digestctl":
                self.assertEqual(self.purge(self.c, "--soft", "--tag", how), [1, 1, 0])
            else:
                self.send(self.c, how, how, path)
                self.mesh.deliver_purges(self.c)
            hold = self.origin.hold(path)
            for node in (self.a, self.b):
                self.assertEqual(node.get_apart(self.mesh.url(path)), (200, old), how)
            hold.await_request()
            hold.release()
            for node in self.nodes:
                wait_until(lambda: node.get_apart(self.mesh.url(path))[1] == self.origin.body(path),
                           f"the new page at {node.name}")
            self.assertEqual(self.origin.fetches[path], 2, how)

    def test_a_request_that_waits_on_an_older_fetch_does_not_get_its_copy(self):
        for after in (None, 100):  # the purge comes before the headers, or in the body
            path = f"/overlap/{after}?Xkey=overlap"
            hold = self.origin.hold(path, after)
            early = self.mesh.pool.submit(self.a.get_apart, self.mesh.url(path))
            hold.await_request()
            old = self.origin.body(path)
            self.origin.change(path)
            confirm_purge(self.b, "--tag", "overlap")
            later = [self.mesh.check_later(node, path) for node in self.nodes]
            time.sleep(0.1)  # for those to join the fetch, which is the harder case
            hold.release()
            self.assertEqual(early.result(), (200, old))
            for request in later:
                request.result()

    def test_a_purge_finds_its_hash_under_another_host(self):
        self.mesh.cost([self.a], ["/any-host/page"])
        self.origin.change("/any-host/page")
        self.send(self.b, "PURGE", path="/any-host/page", Host="localhost")
        self.mesh.deliver_purges(self.b)
        self.mesh.check(self.a, "/any-host/page")

    def test_no_node_takes_the_copy_that_a_forced_refresh_replaced(self):
        paths = self.mesh.warm(self.a, *(f"/refreshed/{i}" for i in range(8)))
        self.origin.change(*paths)
        self.mesh.cost([self.b], paths, {"Refresh": "1"})
        self.mesh.deliver_purges(self.b)
        self.assertEqual(self.mesh.cost([self.c], paths), 0)

    def test_a_late_purge_or_ban_spares_newer_copies(self):
        old, new = ([f"/late/{age}?Xkey=late", f"/late/{age}?Tag=late"] for age in ("old", "new"))
        self.mesh.cost([self.b], old)
        self.b.peerd.stop()
        self.origin.change(*old)
        sent = self.a.peerd.status()["purges_sent"]
        self.send(self.a, "XKEY", "late")
        self.mesh.ban(self.a, "obj.http.Tag == late")
        wait_until(lambda: self.a.peerd.status()["purges_sent"] == sent + 2, "the purges")
        time.sleep(0.5)  # more than a purge's moment is uncertain by
        self.mesh.cost([self.b], new)
        self.b.peerd.start()
        self.mesh.wait_for_members().deliver_purges(self.a)
        self.assertEqual([self.is_cached(self.b, path) for path in old + new],
                         [False, False, True, True])


class Joining(Purging):
    def test_a_node_that_joins_keeps_the_copies_that_are_newer_than_the_logs(self):
        mesh = self.make_mesh(2, vcl=VCL)
        old, new = map(as_set_up, self.nodes)
        old.follow(new)
        new.follow(old)
        old.peerd.start()
        old.start()
        self.send(old, "XKEY", "joined")
        self.send(old, "PURGE", path="/joined")
        mesh.ban(old, "obj.http.Tag == joined")
        wait_until(lambda: old.peerd.status()["purges_sent"] == 3, "the purges")
        time.sleep(0.5)  # more than a purge's moment is uncertain by
        new.peerd.start()
        new.start()
        new.peerd.stop()  # it has no state, so it joins anew once Varnish has the copies
        paths = ["/joined", "/joined?Xkey=joined", "/joined?Tag=joined"]
        mesh.cost([new], paths)
        new.peerd.start()
        mesh.wait_for_members().deliver_purges(old)
        self.assertEqual([self.is_cached(new, path) for path in paths], [True] * 3)


class Flood(Purging):
    def test_a_purge_that_is_forgotten_during_a_fetch_still_covers_it(self):
        node, = map(as_set_up, self.make_mesh(1, vcl=VCL).nodes)
        self.mesh.start()
        path = "/slow?Xkey=slow"
        hold = self.origin.hold(path)
        early = self.mesh.pool.submit(node.get_apart, self.mesh.url(path))
        hold.await_request()
        self.origin.change(path)
        self.send(node, "XKEY", "slow")
        for number in range(1500):  # more than the history's 8 MiB
            node.get(self.mesh.url("/"), {"What": f"{number:07000}"}, "XKEY")
        hold.release()
        early.result()
        self.mesh.check(node, path)


class Deploys(Purging):
    """Apart from the rest, since after a flush `lookup` names no sibling, and settle() needs it."""

    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(2, vcl=VCL)
        cls.a, cls.b = map(as_set_up, cls.nodes)
        for node in cls.nodes:
            node.peerd.flags += ["--state-dir", mesh.lab.new_dir(f"{node.name}-state")]
        mesh.start().wait_for_members()

    def share(self, name):
        """Returns a path that both hold, once one takes copies from the other."""
        def is_shared():
            path = f"/{name}/{self.origin.total()}"
            return self.mesh.cost(self.nodes, [path]) == 1 and path
        return wait_until(is_shared, "the nodes to share")

    def test_a_purge_of_everything(self):
        path = self.share("everything")
        self.origin.change(path)
        self.assertLess(0, min(self.purge(self.b, "--everything")))
        self.assertEqual(self.mesh.cost(self.nodes, [path]), 1)

    def test_restarting_each_in_turn_is_a_flush(self):
        path = self.share("restarted")
        self.origin.change(path)
        for node in self.nodes:
            self.restart_child(node)
            self.mesh.check(node, path)
        self.share("restarted")

    def test_a_new_generation_at_each_in_turn_is_a_flush(self):
        path = self.share("generation")
        self.origin.change(path)
        for node in self.nodes:
            node.peerd.stop()
            node.peerd.flags += ["--generation", "next"]
            node.peerd.start()
            wait_until(lambda: node.get_apart(self.mesh.url(path))[1] == self.origin.body(path),
                       f"the new page at {node.name}")
        self.share("generation")


class WithoutRelaying(Purging):
    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(2, vcl=VCL)
        cls.nodes[1].has_own_listener = True
        cls.a, cls.b = (as_set_up(node, purge_siblings=None, on_empty="warm") for node in cls.nodes)
        mesh.start().wait_for_members()

    def test_a_restarted_child_warms_up_but_remembers_its_bans_and_purges(self):
        *gone, kept = self.mesh.warm(self.a, "/banned?Tag=b", "/purged?Xkey=p", "/kept?Xkey=k")
        self.origin.change(*gone)
        self.mesh.ban(self.b, "obj.http.Tag ~ ^b$")
        self.send(self.b, "XKEY", "p")
        self.mesh.settle()
        self.restart_child(self.b)
        self.mesh.settle()
        self.assertEqual([self.mesh.cost([self.b], [path]) for path in (*gone, kept)], [1, 1, 0])

    def test_an_object_is_advertised_for_as_long_as_it_can_be_used(self):
        path, = self.mesh.warm(self.a, "/in-grace?Xkey=grace")
        self.send(self.a, "XSOFT", "grace")
        self.mesh.settle()
        self.b.peerd.wait_to_know(self.a.name, [self.mesh.url(path)])
        objects = self.a.peerd.status()["objects"]
        self.send(self.a, "XKEY", "grace")
        wait_until(lambda: self.a.peerd.status()["objects"] == objects - 1, "the removal")

    def test_what_was_cached_before_the_module_was_loaded_is_purged_too(self):
        node = self.b
        node.peering, node.vcl = False, ""
        unpeered = node.reload()
        for line in node.admin("vcl.list").splitlines():
            if line.startswith("available"):
                node.admin("vcl.discard", line.split()[4])
        self.restart_child(node)
        purged, kept = "/before?Surrogate-Key=early", "/before"
        self.mesh.cost([node], [purged, kept])
        node.peering, node.vcl = True, self.a.vcl
        node.reload()
        node.admin("vcl.discard", unpeered)
        self.origin.change(purged)
        node.hang_up()
        self.send(node, "TAG", "early")
        self.assertEqual([self.is_cached(node, path) for path in (purged, kept)], [False, True])

    def test_varnishds_own_listener_is_closed_while_the_vcl_lacks_the_include(self):
        node, address = self.b, (self.b.host, self.b.sibling_port)
        with socket.create_connection(address, 30) as held:
            node.peering, node.vcl = False, ""
            node.reload()
            self.assertEqual(held.recv(1), b"")
        with self.assertRaises(TimeoutError):
            socket.create_connection(address, 0.3)
        node.peering, node.vcl = True, self.a.vcl
        node.reload()
        node.hang_up()
        self.assertEqual(self.mesh.cost([self.a], self.mesh.warm(node, "/reopened")), 0)
