"""The origin fetches of doc/varnish.md, with the default timeouts and digest budget."""
import time

from lab.core import LabTest
from lab.varnish.mesh import start_with_default_timeouts

URLS = 50


class OriginFetches(LabTest):
    def hot_object(self, mesh, lifetime_s, lifetimes, grace_s):
        """Origin fetches for each lifetime, not counting the first."""
        mesh.origin.delay_s = 0.3
        path = f"/hot?cc=max-age={lifetime_s},stale-while-revalidate={grace_s}"
        mesh.cost(mesh.nodes, [path])
        end = time.monotonic() + (lifetimes + 0.5) * (lifetime_s + 0.3)

        def ask(node):
            while time.monotonic() < end:
                mesh.check(node, path)
                time.sleep(0.02)
        list(mesh.pool.map(ask, mesh.nodes))
        refreshes = mesh.origin.fetches[path] - 1
        print(f"# {lifetimes} lifetimes of {lifetime_s} s, grace {grace_s} s: {refreshes}")
        return refreshes / lifetimes

    def test_a_hot_object(self):
        mesh = start_with_default_timeouts(self.lab, 3, "--collapse", 5).wait_for_members()
        rates = list(mesh.pool.map(lambda grace_s: self.hot_object(mesh, 5, 4, grace_s), (0, 10)))
        self.assertLessEqual(max(rates), 1.3)

    def test_purges_at_one_node_while_another_restarts(self):
        mesh = start_with_default_timeouts(self.lab, 3, "--collapse", 5, "--purge-siblings")
        mesh.wait_for_members()
        sender, other, restarted = mesh.nodes

        def restart_peerd():
            restarted.peerd.kill()
            time.sleep(1)
            restarted.peerd.start()

        def restart_varnish():
            restarted.process.kill()
            restarted.start()

        def no_fault():
            pass

        for fault in (no_fault, restart_peerd, restart_varnish):
            paths = [f"/{fault.__name__}/{i}" for i in range(300)]
            mesh.cost(mesh.nodes, paths)
            began = time.monotonic()
            for i, path in enumerate(paths):
                time.sleep(max(0, began + i / 100 - time.monotonic()))
                mesh.origin.change(path)
                sender.get(mesh.url(path), method="PURGE")
                if i == URLS:
                    restart = mesh.pool.submit(fault)
            restart.result()
            mesh.wait_for_members().settle()
            sender.peerd.ctl("purge", "--all", mesh.url("/last"))
            fetches = mesh.cost([other, restarted, sender], paths)
            print(f"# {len(paths)} purges, {fault.__name__}: no old copy, {fetches} fetches")
            self.assertLessEqual(fetches, 1.1 * len(paths))

    def test_large_downloads_and_a_lost_owner(self):
        mesh = start_with_default_timeouts(self.lab, 3, "--collapse", 5).wait_for_members()
        first, second, owner = mesh.nodes
        size = 30_000_000
        for i in range(4):
            path = f"/large/{i}?size={size}"
            hold = mesh.origin.hold(path, size // 10, trickle=True)
            responses = [mesh.open(node, path) for node in (first, second)]
            starts = [response.read(size // 20) for response in responses]
            hold.release()
            for start, response in zip(starts, responses):
                self.assertTrue(start + response.read() == mesh.origin.body(path))
        print(f"# 4 objects of 30 MB, joined at a tenth: {mesh.origin.total()} fetches")
        self.assertEqual(mesh.origin.total(), 4)

        for fault in (owner.peerd.process.freeze, owner.peerd.kill):
            before = first.peerd.status()["lease_reply_timeouts"]
            fault()
            paths = [f"/{fault.__name__}/{i}" for i in range(URLS)]
            fetches = mesh.cost([first, second], paths)
            delayed = first.peerd.status()["lease_reply_timeouts"] - before
            print(f"# an owner's {fault.__name__}: {delayed} of {URLS} delayed, {fetches} fetches")
            self.assertLessEqual(delayed, 3)
