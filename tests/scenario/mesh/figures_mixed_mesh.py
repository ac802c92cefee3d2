"""What each frozen or dead process costs a mesh of all three proxies, in fetches at the origin."""
import itertools

from lab.core import LabTest, wait_until
from lab.mixed import MixedMesh


class Faulty(LabTest):
    def test_each_fault_costs_one_fetch(self):
        mesh = MixedMesh(self.lab)
        cost = mesh.origin.cost
        stock = {(fault, holder, asker): mesh.warm(holder, asker, fault, 2)
                 for fault in ("frozen", "frozen-peerd", "dead-peerd")
                 for holder, asker in mesh.pairs}

        def check(fault, holder, asker):
            with self.subTest(fault=fault, holder=holder.name, asker=asker.name):
                self.assertEqual(cost(asker, stock[fault, holder, asker]), 2)

        for node in mesh.nodes:
            node.process.freeze()
            for asker in mesh.others(node):
                check("frozen", node, asker)
            node.process.thaw()

        for node in mesh.nodes:
            node.peerd.process.freeze()
            for holder in mesh.others(node):
                check("frozen-peerd", holder, node)
            node.peerd.kill()
            for holder in mesh.others(node):
                check("dead-peerd", holder, node)
            node.peerd.start()

        for holder, asker in mesh.pairs:
            fresh = (f"again{i}" for i in itertools.count())
            wait_until(lambda: cost(asker, mesh.warm(holder, asker, next(fresh), 1)) == 0,
                       f"{asker.name} to fetch from {holder.name} again")

        for node in mesh.nodes:
            for asker in mesh.others(node):
                stock["dead", node, asker] = mesh.warm(node, asker, "last", 2)
            node.process.kill()
            for asker in mesh.others(node):
                check("dead", node, asker)
            node.connection.close()
            node.start()
