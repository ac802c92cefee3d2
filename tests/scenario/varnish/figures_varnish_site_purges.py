"""Each application purges in its own way, through any one node, with no line of ours in its VCL."""
from lab.core import Lab, LabTest, wait_until
from lab.network import isolate
from lab.recommended import as_set_up
from lab.squid import start_mesh
from lab.varnish.mesh import relayed
from lab.varnish.sites import SITES, Visit

setUpModule = isolate


class SitePurges(LabTest):
    def purge_through(self, site, nodes, purger, product, soft):
        tag = f"product-{product}"
        visits = [Visit(path, user, user == 2) for user in (0, 2)
                  for path in (f"/product/{product}", f"/category/{product}")]
        spared = Visit(f"/product/{product + 6}")
        holders = [node for node in nodes if node is not purger]
        for node in holders:
            for visit in (*visits, spared):
                site.check(node, visit)
        site.change(tag)
        with relayed(purger):
            site.purge(purger, "absent", tag, soft=soft)
        site.down = soft
        for node in holders[:1] if soft else []:  # in grace, since the origin has only errors
            self.assertEqual([site.visit(node, visit)[0] for visit in visits], [200] * len(visits))
        site.down = False
        for node in nodes:
            for visit in visits:
                if soft:
                    wait_until(lambda: site.visit(node, visit) == site.expected(visit), "a refresh")
                site.check(node, visit)
        fetches = site.fetches[spared.path]
        for node in holders:
            site.check(node, spared)
        self.assertEqual(site.fetches[spared.path], fetches)

    def test_every_site(self):
        for kind in SITES:
            with self.subTest(kind.__name__), Lab() as lab:
                site = kind(lab)
                nodes = [as_set_up(site.node(f"V{i}")) for i in range(3)]
                start_mesh(nodes)
                for node in nodes:
                    wait_until(lambda: node.peerd.status()["lease_members"] == 2, "the channels")
                for number, purger in enumerate(nodes):
                    soft = kind.__name__ == "Ibexa" or (site.has_soft_purge and number == 1)
                    self.purge_through(site, nodes, purger, number, soft)
