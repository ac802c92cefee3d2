"""Purges and bans among Varnishes: no old copy comes back, and a new one is shared at once."""
import itertools
import time
import urllib.parse

from lab.core import LabTest, wait_until
from lab.mesh import tell
from lab.varnish.mesh import SharedMeshTest, VarnishMesh


class AtEachNode(SharedMeshTest):
    """The site sends its purges and bans to every node itself."""

    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(3, "--collapse", 5)
        for node in mesh.nodes:
            node.parameters.append("ban_lurker_age=0")  # so Varnish soon forgets its bans
        mesh.start().wait_for_members()
        cls.a, cls.b, cls.c = cls.nodes

    def test_a_rolling_ban_leaves_no_old_copy_in_any_order(self):
        for number, order in enumerate(itertools.permutations(self.nodes)):
            path = f"/rolling?Tag=r{number}"
            self.mesh.warm(self.a, path)  # the others do not have it when they get the ban
            self.origin.change(path)
            for node in order:
                self.mesh.ban(node, f"obj.http.Tag == r{number}")
                self.mesh.check(node, path)
            self.assertEqual(self.mesh.cost(self.nodes, [path]), 0)

    def test_a_siblings_copy_is_tested_as_varnish_would_test_it(self):
        # The holder gets the same ban afterwards, so Varnish itself gives the expected result.
        results = set()
        for number, expression in enumerate([
                "obj.http.Tag == a,b", "obj.http.Tag == a", "obj.http.tag ~ (^|,)b(,|$)",
                "obj.http.Tag !~ b", "obj.http.Absent != x", "obj.http.Absent !~ x",
                "obj.http.Absent == x", "obj.status == 200", "obj.status != 200",
                "req.url ~ ^/tested/", "req.url ~ ^/other/", "req.http.Host ~ ^127",
                "obj.ttl > 1h", "obj.ttl <= 1h", "obj.age < 1h", "obj.age >= 1h",
                "obj.grace == 10s", "obj.keep > 0s", "obj.status == 200 && obj.http.Tag == z"]):
            path, = self.mesh.warm(self.a, f"/tested/{number}?Tag=a,b&Number={number}")
            expression = f"obj.http.Number == {number} && {expression}"
            self.mesh.ban(self.b, expression)
            by_the_module = self.mesh.cost([self.b], [path])
            self.mesh.ban(self.a, expression)
            self.mesh.check(self.a, path)
            by_varnish = int(self.a.headers["Hits"] == "0")
            self.assertEqual(by_the_module, by_varnish, expression)
            results.add(by_varnish)
        self.assertEqual(results, {0, 1})

    def test_frequent_bans_by_tag_leave_the_rest_shared(self):
        paths = self.mesh.warm(self.a, *(f"/kept/{i}?Tag=kept" for i in range(30)))
        for i, path in enumerate(paths):
            for j in range(10):
                self.mesh.ban(self.b, f"obj.http.Tag ~ (^|,)product-{i}-{j}(,|$)")
            self.assertEqual(self.mesh.cost([self.b], [path]), 0)

    def test_a_refill_costs_one_fetch_for_each_url(self):
        for how in ("BAN", "PURGE", "SOFT", "HARD"):
            paths = [f"/refill/{how}/{i}" for i in range(10)]
            self.mesh.cost(self.nodes, paths)
            self.origin.change(*paths)
            for node in self.nodes:
                if how == "BAN":
                    node.admin("ban", "req.url", "~", "^/refill/")
                for path in paths * (how != "BAN"):
                    node.get_apart(self.mesh.url(path), method=how)
            self.mesh.settle()
            self.assertEqual(self.mesh.cost(self.nodes, paths), len(paths), how)

    def test_no_older_copy_is_taken_after_a_purge_at_one_node(self):
        for how in ("PURGE", "SOFT", "HARD"):
            path = f"/one/{how}"
            self.mesh.cost(self.nodes, [path])
            self.origin.change(path)
            self.b.get_apart(self.mesh.url(path), method=how)
            self.mesh.check(self.b, path)

    def test_a_fetch_under_way_does_not_outlast_a_purge_or_ban(self):
        for how in ("PURGE", "BAN"):
            path = f"/under-way/{how}"
            hold = self.origin.hold(path)
            early = self.mesh.pool.submit(self.a.get_apart, self.mesh.url(path))
            hold.await_request()
            old = self.origin.body(path)
            self.origin.change(path)
            self.a.get_apart(self.mesh.url(path), {"Expression": f"req.url == {path}"}, method=how)
            time.sleep(0.01)  # the next request is to be later than the purge by any clock
            hold.release()
            self.assertEqual(early.result(), (200, old))
            self.assertEqual(self.mesh.cost(self.nodes, [path]), 1)

    def test_no_older_copy_is_taken_after_a_write_or_a_forced_refresh(self):
        written, refreshed = self.mesh.warm(self.a, "/written", "/refreshed")
        self.assertEqual(self.b.get_apart(self.mesh.url(written), method="POST")[0], 204)
        self.assertEqual(self.mesh.cost([self.b], [written]), 1)
        self.origin.change(refreshed)
        self.assertEqual(self.mesh.cost([self.b], [refreshed], {"Refresh": "1"}), 1)


class AtOneNode(SharedMeshTest):
    """With purge-siblings."""

    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(3, "--collapse", 5, "--purge-siblings", vcl="""
            sub vcl_hash { if (req.http.Device) { hash_data(req.http.Device); } }""")
        mesh.start().wait_for_members()
        cls.a, cls.b, cls.c = cls.nodes

    def test_a_purge_removes_the_object_everywhere_and_it_is_fetched_once(self):
        for how in ("PURGE", "SOFT", "HARD"):
            path = f"/everywhere/{how}"
            self.mesh.cost(self.nodes, [path])
            self.origin.change(path)
            self.a.get_apart(self.mesh.url(path), method=how)
            self.mesh.deliver_purges(self.a)
            self.assertEqual(self.mesh.cost([self.b, self.c, self.a], [path]), 1, how)

    def test_the_purging_node_may_fetch_at_once(self):
        for how in ("PURGE", "BAN"):
            paths = [f"/at-once/{how}/{i}" for i in range(20)]
            self.mesh.cost(self.nodes, paths)
            self.origin.change(*paths)
            sent = self.a.peerd.status()["purges_sent"]
            for path in paths:
                self.a.get(self.mesh.url(path), {"Expression": f"req.url == {path}"}, how)
                self.assertEqual(self.a.get(self.mesh.url(path)), (200, self.origin.body(path)))
            self.mesh.deliver_purges(self.a)
            self.mesh.cost(self.nodes, paths)
            self.assertEqual({self.origin.fetches[path] for path in paths}, {2}, how)
            self.assertEqual(self.a.peerd.status()["purges_sent"] - sent, len(paths) + 1, how)

    def test_all_variants_go_and_so_does_what_is_never_shared(self):
        requests = [("/varied?Vary=Language", {"Language": name}) for name in ("de", "fr")]
        requests += [("/hashed", {"Device": "phone"}), ("/esi/page", {}), ("/?status=404", {})]
        for path, headers in requests:
            self.b.get_apart(self.mesh.url(path), headers)
        for path in dict(requests):
            self.origin.change(path)
            self.a.get_apart(self.mesh.url(path), method="PURGE")
        self.mesh.deliver_purges(self.a)
        for path, headers in requests:
            self.assertEqual(self.b.get_apart(self.mesh.url(path), headers)[1],
                             self.origin.body(path), path)

    def test_a_ban_is_carried_as_it_is_and_never_comes_back(self):
        odd = ['#"a\\b"é', "b&&c"]
        paths = [f"/tagged?Tag={urllib.parse.quote(tag)}" for tag in (*odd, "news", "b")]
        self.mesh.cost(self.nodes, paths)
        self.origin.change(*paths[:3])
        before = [node.counter("bans_added") for node in self.nodes]
        self.mesh.ban(self.a, f"obj.http.Tag == {odd[0]}")
        self.a.admin(f'ban obj.http.Tag == "{odd[1]}"')
        self.mesh.ban(self.a, r"req.url ~ ^/tag\w+ && obj.http.Tag == news && obj.ttl > 1.5h")
        for node in (*self.nodes, *self.nodes):
            self.mesh.deliver_purges(node)
        self.assertEqual(self.mesh.cost(self.nodes, paths), 3)
        self.assertEqual([node.counter("bans_added") for node in self.nodes],
                         [count + 3 for count in before])

    def test_a_ban_that_is_invalid_here_flushes(self):
        self.mesh.cost([self.b], ["/flushed"])
        self.origin.change("/flushed")
        tell(self.a.peerd, [f"ban obj.http.{'x' * 200} == y"])
        self.mesh.deliver_purges(self.a)
        self.assertEqual(self.mesh.cost([self.b], ["/flushed"]), 1)
        wait_until(lambda: "ban is invalid here" in self.b.process.output(), "the log line")

    def test_a_ban_too_long_to_carry_is_logged_and_holds_up_nothing(self):
        self.mesh.cost([self.b], ["/after-long"])
        self.origin.change("/after-long")
        self.a.admin("ban", "obj.http.Tag", "==", "x" * 17000)
        self.mesh.ban(self.a, "req.url == /after-long")
        self.mesh.deliver_purges(self.a)
        self.assertEqual(self.mesh.cost([self.b], ["/after-long"]), 1)
        wait_until(lambda: "siblings take at most" in self.a.process.output(), "the log line")

    def test_what_any_client_can_send_stays_at_its_node(self):
        paths = ["/stays/written", "/stays/refreshed"]
        self.mesh.cost(self.nodes, paths)
        old = [self.origin.body(path) for path in paths]
        self.a.get_apart(self.mesh.url(paths[0]), method="POST")
        self.origin.change(paths[1])
        self.mesh.check(self.a, paths[1], {"Refresh": "1"})
        self.assertEqual(self.a.probe(self.mesh.url(paths[0]), method="PURGE")[0], 504)
        self.mesh.deliver_purges(self.a)
        self.assertEqual([self.b.get_apart(self.mesh.url(path))[1] for path in paths], old)

    def test_purges_and_bans_wait_for_a_peerd_that_is_away(self):
        for away in (self.a, self.b):
            paths = [f"/away/{away.name}/purged", f"/away/{away.name}/banned"]
            self.mesh.cost(self.nodes, paths)
            self.origin.change(*paths)
            away.peerd.kill()
            self.a.get_apart(self.mesh.url(paths[0]), method="PURGE")
            self.mesh.ban(self.a, f"req.url == {paths[1]}")
            away.peerd.start()
            self.mesh.wait_for_members()
            self.mesh.deliver_purges(self.a)
            self.assertEqual(self.mesh.cost(self.nodes, paths), 2, away.name)


class PastTheLimits(LabTest):
    def test_a_copy_older_than_the_record_of_bans_is_not_taken(self):
        bans = "".join(f'ban("obj.http.Tag == " + req.url + "/{i}");' for i in range(100))
        mesh = VarnishMesh(self.lab, 2, vcl=f"""
            sub vcl_recv {{ if (req.method == "BANS") {{ {bans} return (synth(200)); }} }}""")
        a, b = mesh.nodes
        b.parameters.append("ban_dups=off")
        mesh.start()
        kept, banned, old = mesh.warm(a, "/kept", "/banned?Tag=/150/50", "/old")
        for i in (*range(200), *range(200)):  # a repeated ban takes no more room
            b.get(mesh.url(f"/{i}"), method="BANS")
        self.assertEqual([mesh.cost([b], [path]) for path in (kept, banned)], [0, 1])
        b.get(mesh.url("/more"), method="BANS")
        self.assertEqual(mesh.cost([b], [old]), 1)
        self.assertEqual(mesh.cost([b], mesh.warm(a, "/new")), 0)

    def test_a_node_that_missed_purges_flushes_and_shares_again(self):
        mesh = VarnishMesh(self.lab, 2, "--collapse", 5, "--purge-siblings", "--purge-log=1000",
                           "--missed-purges=flush")
        for node in mesh.nodes:
            node.peerd.flags += ["--state-dir", self.lab.new_dir(f"{node.name}-state")]
        a, b = mesh.start().wait_for_members().nodes
        paths = [f"/{i}" for i in range(50)]
        mesh.cost(mesh.nodes, paths)
        mesh.origin.change(*paths)
        b.peerd.stop()
        for path in paths:
            a.get(mesh.url(path), method="PURGE")
        wait_until(lambda: a.peerd.status()["purges_sent"] >= len(paths), "the purges")
        b.peerd.start()
        wait_until(lambda: "flushed the proxy" in b.peerd.log(), "the flush")
        mesh.wait_for_members()
        self.assertEqual(mesh.cost([b, a], paths), len(paths))
