"""Whole sites on three Varnishes after a default `digestctl setup`, beside one Varnish.

A lease that comes late costs an origin fetch, so these need the CPUs to themselves.
"""
import unittest

from lab.core import LabTest, accepts, system_program, wait_until
from lab.differential import SEED
from lab.hosts import TESTER, Network
from lab.varnish import SERVICE, VMOD, Client
from lab.varnish.sites import Drupal, Ibexa, Magento, Shopware, SiteVarnish

REQUESTS, PORT = 450, 6081
# These differ between a miss and a hit, or from second to second, on one Varnish too.
UNSTEADY = ("age", "date", "x-varnish", "x-vinyl", "content-length", "transfer-encoding")

UNIT = f"""\
[Service]
ExecStart=/usr/sbin/varnishd -F -a :{PORT} -T localhost:6082 -i site -f /etc/varnish/default.vcl \\
    -s malloc,64m -p thread_pool_min=10 -p timeout_idle=600 \\
    -p "cc_command=exec cc -pthread -fpic -shared -o %%o %%s"
"""


def setUpModule():
    system_program("varnishd")
    if not VMOD.exists():
        raise unittest.SkipTest("the VMOD was not built")


class WholeSites(LabTest):
    def start_varnish(self, net, name, site):
        host = net.new_host(name)
        host.use_systemd()
        host.write("/etc/varnish/default.vcl",
                   SiteVarnish.template.format(include="", origin=site, vcl=site.vcl))
        host.write(f"/run/systemd/system/{SERVICE}.service", UNIT)
        host.run("systemctl", "start", SERVICE)
        return host

    def play(self, site, hosts):
        """Gives the origin's fetches, and the headers of each response. Checks the rest."""
        before, seen = site.total(), []
        nodes = [Client(host.name, host.address, PORT) for host in hosts]
        for node in nodes:
            self.addCleanup(node.hang_up)
        for number, visit in enumerate(site.traffic(SEED, REQUESTS)):
            node = nodes[number % len(nodes)]
            site.check(node, visit)
            seen.append((visit, sorted(item for item in node.headers.items()
                                       if item[0].lower() not in UNSTEADY)))
        return site.total() - before, seen

    def check(self, kind):
        net = Network(self.lab)
        net.connect_tester()
        site = kind(self.lab, TESTER)
        one, *three = (self.start_varnish(net, name, site) for name in ("one", *"abc"))
        for host in net.hosts:
            wait_until(lambda: accepts((host.address, PORT)), "Varnish", 90)
        alone, expected = self.play(site, [one])
        net.set_up(three)
        together, seen = self.play(site, three)
        print(f"# {kind.__name__}: {together} origin fetches, and {alone} by one Varnish")
        for got, wanted in zip(seen, expected):
            self.assertEqual(got, wanted)
        self.assertLessEqual(together, 1.05 * alone)

    def test_magento(self):
        self.check(Magento)

    def test_shopware(self):
        self.check(Shopware)

    def test_drupal(self):
        self.check(Drupal)

    def test_ibexa(self):
        self.check(Ibexa)
