"""What each release stored still opens."""
import shutil
import time

from lab.core import wait_until
from lab.leases import PurgingNode, sibling_flag, wait_for_members
from lab.peerd import Peerd
from lab.release import STRATEGIES, TODAY, URLS, ReleaseChecks, for_each_release
from lab.traces import lru_events, zipf

CONTROLLER = ("strategy", "capacity", "size_bits", "interval", "mode", "segment_progress")


class Checks(ReleaseChecks):
    def test_its_state_directory_opens_whole(self):
        events, cached = lru_events([URLS[n] for n in zipf(25000, len(URLS), seed=3)], 1000)
        purged, other = "http://example.test/purged", "http://example.test/other"
        holder = Peerd(self.lab, "holder").start()
        holder.cache([purged, other])
        for strategy in STRATEGIES:
            with self.subTest(strategy):
                node = Peerd(self.lab, strategy, "--strategy", strategy, "--capacity", 1000)
                state = node.dir / "state"
                self.start_old(node, "--state-dir", state).feed([*events, f"purge {purged}"])
                node.stop()
                shutil.copytree(state, node.dir / "copy")
                expected = self.start_old(node, "--state-dir", node.dir / "copy").status()
                node.stop()

                status = node.start("--state-dir", state,
                                    "--sibling", f"holder={holder.url}").status()
                self.assertEqual([status[field] for field in CONTROLLER],
                                 [expected[field] for field in CONTROLLER])
                self.assertGreater(status["segment_progress"], 0)
                self.assertEqual((status["objects"], status["purges_held"]), (1000, 1))
                node.feed(f"get {url}" for url in cached)
                self.assertEqual(node.status()["hits"] - status["hits"], 1000)
                node.wait_to_know("holder", [other])
                self.assertEqual(node.lookup([purged]), [[]])
                self.assertEqual(list(state.glob("*damaged*")), [])

    def test_the_state_that_it_left_at_a_crash_opens_with_its_expiry_times(self):
        node = Peerd(self.lab, "A", "--state-dir", self.lab.dir / "state")
        self.start_old(node).feed([
            *(f"add-until {int(time.time()) + 86400} {url}" for url in URLS[:100]),
            *(f"del {url}" for url in URLS[:10]),
            f"add-until {int(time.time()) + 3} {URLS[100]}",
            "add key:" + b"the last change.".hex()])
        wait_until(lambda: b"the last change." in (self.lab.dir / "state/state").read_bytes(),
                   "the release to write its changes")
        node.kill()
        node.start()
        wait_until(lambda: node.status()["objects"] == 91, "one object to expire")
        node.feed(f"get {url}" for url in URLS[10:100])
        self.assertEqual(node.status()["hits"], 90)

    def test_its_saved_digests_open(self):
        for strategy in STRATEGIES:
            with self.subTest(strategy):
                node = self.start_old(Peerd(self.lab, strategy, "--strategy", strategy,
                                            "--capacity", 2000))
                node.cache(URLS[:1000])
                full = node.http("/v1/digest")
                node.cache(URLS[1000:1010])
                patch = node.http("/v1/patch?since=" + full.headers["ETag"].strip('"'))
                saved = node.dir / "saved"
                saved.write_bytes(full.body + patch.body)
                old, new = (build.run("digestctl", "inspect", saved, "--test", "-",
                                      stdin="\n".join(URLS)).stdout.splitlines()
                            for build in (self.release, TODAY))
                self.assertEqual(new[:1010], [f"{url}\t1" for url in URLS[:1010]])
                self.assertTrue(new == old, "some false positives differ")
                self.assert_same_fields("digestctl", "inspect", "--json", saved)


class PurgeLog(ReleaseChecks):
    def test_its_purge_log_holds_and_places_in_other_logs_open(self):
        """The release purges while a sibling is away, and today's build delivers what is owed."""
        a, b = peerds = [Peerd(self.lab, name, "--purge-siblings", "--collapse=5") for name in "ab"]
        for peerd, other in peerds, peerds[::-1]:
            peerd.flags += [sibling_flag(other), "--state-dir", peerd.dir / "state"]
        sender, follower = (PurgingNode(self.start_old(peerd)).connect() for peerd in peerds)
        wait_for_members(sender, 1)
        sender.tell(f"purge {URLS[0]}")
        self.assertEqual(follower.apply(), f"purge {URLS[0]}")
        follower.tell(f"add {URLS[1]}", f"add {URLS[200]}")
        b.stop()
        owed = [*(f"purge {url}" for url in URLS[1:100]), "ban obj.http.tag ~ x"]
        sender.tell(*owed)
        a.stop()

        sender = PurgingNode(a.start()).connect()
        self.assertEqual(a.status()["purges_held"], 100)
        follower = PurgingNode(b.start()).connect()
        applied = []
        while owed[-1] not in applied:  # a restart may repeat the last few seconds' purges
            applied.append(follower.apply())
        self.assertEqual([purge for purge in applied if purge != f"purge {URLS[0]}"], owed)
        for peerd in peerds:
            status = peerd.status()
            self.assertEqual((status["purge_gaps"], status["purges_missed"]), (0, 0))
            self.assertEqual(list(peerd.dir.glob("state/*damaged*")), [])
        follower.tell(f"add {URLS[1]}")  # of unknown age
        a.wait_to_know("b", [URLS[200]])
        self.assertEqual(sender.acquire(URLS[1]), "origin")


for_each_release(Checks, globals())
for_each_release(PurgeLog, globals(), since="a96888c")
