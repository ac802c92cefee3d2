"""A client of a mesh of Squids gets what it would from an unpeered one."""
from lab.differential import LEASES, DifferentialTest
from lab.proxies import SquidProxy


class SameAsUnpeered(DifferentialTest):
    def test_by_default(self):
        self.check(SquidProxy())

    def test_with_leases(self):
        self.check(SquidProxy(*LEASES))
