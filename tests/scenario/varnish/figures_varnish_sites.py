"""Whole sites on three Varnishes as setup leaves them, beside one Varnish."""
from lab.core import LabTest, wait_until
from lab.differential import SEED
from lab.network import isolate
from lab.recommended import as_set_up
from lab.squid import start_mesh
from lab.varnish.sites import Drupal, Ibexa, Magento, Shopware

setUpModule = isolate

REQUESTS = 450
# These differ between a miss and a hit, or from second to second, on one Varnish too.
UNSTEADY = ("age", "date", "x-varnish", "x-vinyl", "content-length", "transfer-encoding")


class WholeSites(LabTest):
    def play(self, site, nodes):
        """Gives the origin's fetches, and the headers of each response. Checks the rest."""
        before, seen = site.total(), []
        for number, visit in enumerate(site.traffic(SEED, REQUESTS)):
            node = nodes[number % len(nodes)]
            site.check(node, visit)
            seen.append((visit, sorted(item for item in node.headers.items()
                                       if item[0].lower() not in UNSTEADY)))
        return site.total() - before, seen

    def check(self, site):
        alone, expected = self.play(site, site.start(1, peering=False, prefix="P"))
        nodes = [as_set_up(site.node(f"V{i}")) for i in range(3)]
        start_mesh(nodes)
        for node in nodes:
            wait_until(lambda: node.peerd.status()["lease_members"] == 2, "the channels")
        together, seen = self.play(site, nodes)
        print(f"# {type(site).__name__}: {together} origin fetches, and {alone} by one Varnish")
        for got, wanted in zip(seen, expected):
            self.assertEqual(got, wanted)
        self.assertLessEqual(together, 1.05 * alone)

    def test_magento(self):
        self.check(Magento(self.lab))

    def test_shopware(self):
        self.check(Shopware(self.lab))

    def test_drupal(self):
        self.check(Drupal(self.lab))

    def test_ibexa(self):
        self.check(Ibexa(self.lab))
