"""What a purge costs at the origin on real proxies, and that no old copy outlives it."""
import unittest

from lab.core import Lab
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy
from lab.purge_mesh import PurgeMesh

RELAYING = ("--purge-siblings",)
LEASES = (*RELAYING, "--collapse", 5)


class Relayed:
    """Three nodes with purge-siblings. They are asked for the new copies in turn, or `at_once`."""

    at_once = False

    @classmethod
    def setUpClass(cls):
        lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.mesh = PurgeMesh(lab, cls.proxies)

    def filled(self, topic, count):
        paths = [f"/{topic}/{i}?q=a%20b" for i in range(count)]
        self.mesh.fill(paths)
        return paths

    def assert_fetched_once(self, paths):
        """On a loaded machine, a few confirmations may come too late."""
        cost = self.mesh.cost(paths, self.at_once)
        print(f"# {self.id()}: {cost} fetches for {len(paths)} URLs")
        self.assertLessEqual(cost, 1.1 * len(paths))

    def test_a_purge_at_any_node_reaches_all(self):
        for sender in self.mesh.nodes:
            paths = self.filled(f"at-{sender.name}", 10)
            for path in paths:
                self.mesh.purge(sender, path)
            self.mesh.deliver_purges(sender)
            self.assert_fetched_once(paths)

    def test_digestctl_returns_once_every_proxy_has_purged(self):
        paths = self.filled("all", 10)
        self.mesh.origin.change(paths)
        urls = "".join(f"{self.mesh.origin.url}{path}\n" for path in paths)
        report = self.mesh.nodes[1].peerd.ctl("purge", "--all", "--timeout", 30, "-", stdin=urls)
        self.assertEqual(sorted(line.split()[:2] for line in report.stdout.splitlines()),
                         [[name, "confirmed"] for name in "ABC"])
        self.assert_fetched_once(paths)

    def check_steady_purges(self, topic, sender, fail, recover):
        """Clients keep asking for a fifth of the URLs, so those have no one count of fetches."""
        paths = self.filled(topic, 100)
        busy = paths[::5]
        self.mesh.purge_steadily(sender, paths, busy, fail, recover)
        self.assert_fetched_once([path for path in paths if path not in busy])
        self.mesh.cost(busy)

    def test_steady_purges_while_a_receivers_peerd_is_killed(self):
        sender, victim, _ = self.mesh.nodes
        self.check_steady_purges("receiver", sender, victim.peerd.kill, victim.peerd.start)

    def test_steady_purges_while_the_senders_peerd_is_killed(self):
        sender = self.mesh.nodes[1]
        self.check_steady_purges("sender", sender, sender.peerd.kill, sender.peerd.start)

    def test_steady_purges_while_a_proxy_is_restarted(self):
        victim, _, sender = self.mesh.nodes
        proxy = self.mesh.proxies[victim]
        self.check_steady_purges("proxy", sender, lambda: proxy.kill(victim), victim.start)


class Squids(Relayed, unittest.TestCase):
    proxies = 3 * [SquidProxy(*LEASES)]
    at_once = True


class Varnishes(Relayed, unittest.TestCase):
    proxies = 3 * [VarnishProxy(*LEASES)]
    at_once = True


class Nginxes(Relayed, unittest.TestCase):
    proxies = 3 * [NginxProxy(*RELAYING)]


class Mixed(Relayed, unittest.TestCase):
    proxies = [SquidProxy(*LEASES), NginxProxy(*RELAYING), VarnishProxy(*LEASES)]
