"""What peerd advertises against what Squid has, after a churn of five times each kind of store."""
from lab.core import LabTest
from lab.squid.churn import churn


class Churn(LabTest):
    def check(self, error_share, *args, **options):
        accuracy = churn(self.lab, *args, **options)
        self.assertGreaterEqual(accuracy.found_share, 1 - error_share, accuracy)
        self.assertLessEqual(accuracy.gone_share, error_share, accuracy)

    def test_ufs(self):
        self.check(0.02, "ufs", 3, popular=False, extra="cache_mem 0")

    def test_aufs(self):
        self.check(0.02, "aufs", 3, popular=False, extra="cache_mem 0")

    def test_memory(self):
        self.check(0.10, "memory", 8, popular=False)

    def test_rock(self):
        self.check(0.10, "rock", 4, extra="cache_mem 0")

    def test_rock_with_workers(self):
        self.check(0.10, "rock", 4, workers=2)
