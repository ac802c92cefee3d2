"""Varnishes with leases: one origin fetch for the mesh, and no client is the worse for waiting."""
import time

from lab.core import LabTest, wait_until
from lab.varnish.mesh import SharedMeshTest, VarnishMesh

# So long that a request which waits it out fails by the client's timeout.
COLLAPSE = ("--collapse", 120)


def wait_for_waiters(node, count):
    wait_until(lambda: node.peerd.status()["lease_pending"] >= count,
               f"{count} misses to wait at {node.name}")


class Leases(SharedMeshTest):
    @classmethod
    def setUpClass(cls):
        cls.make_mesh(3, *COLLAPSE, "--varnish-stream-size", 100000).start().wait_for_members()
        cls.a, cls.b, cls.c = cls.nodes

    def join(self, path):
        """A fetches, and the others wait for it. Gives the origin's hold and their requests."""
        hold = self.origin.hold(path)
        first = self.mesh.pool.submit(self.a.get_apart, self.mesh.url(path))
        hold.await_request()
        requests = [self.mesh.pool.submit(node.get_apart, self.mesh.url(path))
                    for node in (self.b, self.c)]
        for node in (self.b, self.c):
            wait_for_waiters(node, 1)
        return hold, [first, *requests]

    def test_many_misses_wait_at_once_and_others_pass_them(self):
        paths = [f"/many/{i}" for i in range(30)]
        holds = [self.origin.hold(path) for path in paths]
        requests = [self.mesh.check_later(self.a, path) for path in paths]
        for hold in holds:
            hold.await_request()
        requests += [self.mesh.check_later(node, path) for node in (self.b, self.c)
                     for path in paths]
        for node in (self.b, self.c):
            wait_for_waiters(node, len(paths))
        self.assertEqual(self.mesh.cost(self.nodes, ["/many/other"]), 1)
        for hold in holds:
            hold.release()
        for request in requests:
            request.result()
        self.assertEqual([self.origin.fetches[path] for path in paths], [1] * len(paths))

    def test_a_download_under_way_is_shared(self):
        for size in (300000, 5000):
            for options in ("", "&chunked=1"):
                path = f"/arriving?size={size}{options}"
                hold = self.origin.hold(path, size // 2, trickle=True)
                responses = [self.mesh.open(node, path) for node in self.nodes]
                starts = [response.read(1000) for response in responses]
                hold.release()
                for start, response in zip(starts, responses):
                    self.assertEqual(start + response.read(), self.origin.body(path))
                self.assertEqual(self.origin.fetches[path], 1, path)

    def test_the_fetchers_client_may_hang_up(self):
        path = "/abandoned?size=300000"
        hold = self.origin.hold(path, 150000)
        first = self.mesh.open(self.a, path)
        second = self.mesh.open(self.b, path)
        first.close()
        hold.release()
        self.assertEqual(second.read(), self.origin.body(path))
        self.assertEqual(self.origin.fetches[path], 1)

    def test_after_a_failed_fetch_one_waiter_fetches(self):
        hold, requests = self.join("/failed")
        hold.release(cut=True)
        for request in requests[1:]:
            self.assertEqual(request.result(), (200, self.origin.body("/failed")))
        requests[0].result()  # a 503, unless Varnish tried again on a new connection
        self.assertEqual(self.origin.fetches["/failed"], 2)

    def test_what_cannot_be_shared_releases_all_waiters_at_once(self):
        for path in ("/private?cc=private", "/cookie?Set-Cookie=a", "/down?status=503"):
            hold, requests = self.join(path)
            second = self.origin.hold(path)
            hold.release()
            wait_until(lambda: self.origin.fetches[path] == 3, f"all to fetch {path}")
            second.release()
            for request in requests:
                self.assertEqual(request.result()[1], self.origin.body(path))

    def test_an_object_in_grace_is_refreshed_once(self):
        path = "/graced?cc=max-age=3,stale-while-revalidate=600"
        self.assertEqual(self.mesh.cost(self.nodes, [path]), 1)
        old = self.origin.body(path)
        self.origin.change(path)
        hold = self.origin.hold(path)
        time.sleep(3)
        for node in self.nodes:
            self.assertEqual(node.get_apart(self.mesh.url(path)), (200, old))
        wait_until(lambda: sum(node.peerd.status()["lease_pending"]
                               for node in self.nodes) == 2, "two refreshes to wait")
        hold.release()
        for node in self.nodes:
            wait_until(lambda: node.get_apart(self.mesh.url(path))[1] != old, "the new copy")
        self.assertEqual(self.origin.fetches[path], 2)

    def test_the_newest_stale_variant_is_taken(self):
        path = "/variants?cc=max-age=2,stale-while-revalidate=600&Vary=Language"

        def get(node, language):
            return node.get_apart(self.mesh.url(path), {"Language": language})[1]

        def cache(*visits):
            for visit in visits:
                wait_until(lambda: get(*visit) == self.origin.body(path), "the current version")
            body = self.origin.body(path)
            self.origin.change(path)
            time.sleep(2.1)
            return body

        cache((self.a, "en"), (self.b, "fr"))
        newer = cache((self.a, "fr"), (self.b, "en"))
        cache((self.a, "de"), (self.b, "de"))  # so peerd can tell no difference between the two
        self.mesh.settle()
        self.assertEqual([get(self.c, "en"), get(self.c, "fr")], [newer, newer])

    def test_with_no_keep_rule_every_copy_is_kept(self):
        self.assertEqual(self.mesh.cost([*self.nodes, self.b], ["/kept"]), 1)
        self.assertEqual(self.b.headers["Hits"], "1")

    def test_the_bytes_that_a_sibling_supplied_count_as_saved(self):
        self.mesh.settle()
        before = self.b.peerd.status()["saved_bytes"]
        self.assertEqual(self.mesh.cost(self.nodes, ["/saved?size=12345"]), 1)
        wait_until(lambda: self.b.peerd.status()["saved_bytes"] == before + 12345, "the count")


class Keep(SharedMeshTest):
    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(3, *COLLAPSE, "--varnish-stream-size", 100000)
        cls.holder, cls.never, cls.hot = mesh.nodes
        cls.never.peerd.flags += ["--keep", "never"]
        cls.hot.peerd.flags += ["--keep", "hot"]
        cls.hot.cache_mb = 2
        mesh.start().wait_for_members()

    def is_hit(self, node, path):
        self.assertEqual(self.mesh.cost([node], [path]), 0)
        return node.headers["Hits"] != "0"

    def test_a_cache_with_room_keeps_every_copy_and_a_full_one_those_that_are_hot(self):
        first, = self.mesh.warm(self.holder, "/room")
        self.assertEqual([self.is_hit(self.hot, first) for _ in range(2)], [False, True])
        self.mesh.cost([self.hot], [f"/filler/{i}?size=20000" for i in range(300)])
        self.mesh.warm(self.hot, "/filled")
        path, = self.mesh.warm(self.holder, "/hot")
        self.assertEqual([self.is_hit(self.hot, path) for _ in range(5)],
                         [False, False, False, True, True])

    def test_an_unkept_copy_leaves_nothing_behind(self):
        for path in self.mesh.warm(self.holder, "/never", "/never?size=300000"):
            for _ in range(3):
                self.assertFalse(self.is_hit(self.never, path))
                wait_until(lambda: self.never.probe(self.mesh.url(path))[0] == 504 and
                           self.never.counter("n_object") == 0, "the copy to go")
        self.assertEqual(self.never.counter("cache_hitmiss"), 0)
        self.assertEqual(self.never.peerd.status()["objects"], 0)

    def test_requests_still_coalesce_on_an_unkept_copy(self):
        hold = self.origin.hold("/crowd")
        first = self.mesh.check_later(self.holder, "/crowd")
        hold.await_request()
        asleep, fetched = (self.never.counter(name) for name in ("busy_sleep", "backend_req"))
        requests = [self.mesh.check_later(self.never, "/crowd") for _ in range(15)]
        wait_until(lambda: self.never.counter("busy_sleep") >= asleep + 14, "the waiting list")
        hold.release()
        for request in (first, *requests):
            request.result()
        self.assertEqual(self.origin.fetches["/crowd"], 1)
        self.assertEqual(self.never.counter("backend_req"), fetched + 1)
        wait_until(lambda: self.never.counter("n_object") == 0, "the copy to go")


class Faults(LabTest):
    def test_a_waiter_gets_its_response_whatever_becomes_of_the_fetcher(self):
        mesh = VarnishMesh(self.lab, 2, "--collapse", 2, "--varnish-stream-size", 100000)
        fetcher, waiter = mesh.start().nodes

        def kill_peerd():
            fetcher.peerd.kill()

        def freeze_peerd():
            fetcher.peerd.process.freeze()

        def freeze_varnish():
            fetcher.process.freeze()

        def kill_varnish():
            fetcher.process.kill()

        def restart_varnish():
            """Varnish panics if it is thawed in the middle of a read."""
            fetcher.process.kill()
            fetcher.start()

        for fault, after, repair in [
                (kill_peerd, None, fetcher.peerd.start),
                (freeze_peerd, None, lambda: fetcher.peerd.process.thaw()),
                (freeze_varnish, None, restart_varnish), (freeze_varnish, 150000, restart_varnish),
                (kill_varnish, None, fetcher.start), (kill_varnish, 150000, None)]:
            mesh.wait_for_members()
            wait_until(lambda: mesh.cost(mesh.nodes, [f"/ready/{time.monotonic()}"]) == 1,
                       "the two to share")
            path = f"/{fault.__name__}/{after}?size=300000&ranges=1"
            hold = mesh.origin.hold(path, after)
            mesh.check_later(fetcher, path)
            hold.await_request()
            response = mesh.pool.submit(mesh.open, waiter, path)
            if after:
                response.result()
            else:
                wait_for_waiters(waiter, 1)
            fault()
            self.assertEqual(response.result().read(), mesh.origin.body(path), path)
            self.assertEqual(mesh.origin.fetches[path], 2, path)
            hold.release()
            if repair:
                repair()
