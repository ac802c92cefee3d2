"""nginx's loader starts after a minute, and then fills its LRU queue in directory order."""
from lab.core import wait_until
from lab.nginx.purging import PurgingTest

COUNT = 60


class AfterARestart(PurgingTest):
    def test_no_eviction_is_sent_as_a_purge(self):
        self.start()
        self.origin.body_bytes = 40_000
        self.fill([f"/url/{i}" for i in range(COUNT)])
        self.a.hang_up()
        self.a.process.stop()
        self.a.config = self.a.config.replace("max_size=512m", "max_size=1m")
        self.a.start()
        wait_until(lambda: len(self.a.files()) < COUNT / 2, "the loader, and the evictions", 120)
        self.fill(["/url/deleted"])
        self.settle_deletions(self.a, "/url/deleted")
        self.purge("--tag", "to-wait-for-both")
        self.assertEqual(self.a.peerd.status()["purges_sent"], 2)
        self.assertEqual(len(self.b.files()), COUNT)
