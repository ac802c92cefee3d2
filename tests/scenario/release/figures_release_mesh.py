"""Each release's peerd and today's, in one mesh."""
import itertools

from lab.core import wait_until
from lab.leases import PurgingNode, sibling_flag, wait_for_members
from lab.peerd import Peerd
from lab.recommended import as_set_up, secret_file
from lab.release import STRATEGIES, TODAY, URLS, ReleaseChecks, for_each_release


class Digests(ReleaseChecks):
    def test_old_and_new_nodes_follow_each_other_with_a_secret(self):
        for strategy in STRATEGIES:
            old, new = (Peerd(self.lab, f"{age}-{strategy}", "--strategy", strategy,
                              "--capacity", 2000, "--secret-file", secret_file(self.lab))
                        for age in ("old", "new"))
            self.start_old(old, "--sibling", f"{new.name}={new.url}")
            new.start("--sibling", f"{old.name}={old.url}")
            for publisher, reader in (old, new), (new, old):
                with self.subTest(publisher=publisher.name):
                    self.assertEqual(publisher.http("/v1/digest").status, 401)
                    self.check_follows(publisher, reader)

    def check_follows(self, publisher, reader):
        def publish(events, cached):
            publisher.feed([*events, *[f"get {cached[0]}"] * 1000])  # requests pay for updates
            reader.wait_to_know(publisher.name, cached)

        reader.wait_for_siblings()
        publish([f"add {url}" for url in URLS[:500]], URLS[:500])
        before = reader.sibling(publisher.name)
        for n in range(5):
            publish([f"del {URLS[n]}", f"add {URLS[500 + n]}"], URLS[n + 1:501 + n])
        after = reader.sibling(publisher.name)
        self.assertGreater(after["patches"], before["patches"])
        self.assertEqual((after["state"], after["failures"]), ("up", before["failures"]))

        reader.ctl("resync", publisher.name)
        wait_until(lambda: reader.sibling(publisher.name)["full_digests"] > after["full_digests"],
                   "a full digest")
        reader.wait_to_know(publisher.name, URLS[5:505])


class Channel(ReleaseChecks):
    """Each node has its own build's recommended settings, and relays purges."""

    def setUp(self):
        super().setUp()
        self.builds = {Peerd(self.lab, "old"): self.release, Peerd(self.lab, "new"): TODAY}
        for peerd, other in itertools.permutations(self.builds):
            build = self.builds[peerd]
            with build.selected():
                as_set_up(peerd, build.settings, purge_siblings="yes", collapse=60)
                peerd.start(sibling_flag(other))
        self.nodes = [PurgingNode(peerd).connect() for peerd in self.builds]
        for node in self.nodes:
            wait_for_members(node, 1)

    def test_a_lease_makes_one_fetch_whichever_node_owns_it(self):
        urls = iter(URLS)
        for fetcher, waiter in itertools.permutations(self.nodes):
            for url in itertools.islice(urls, 16):  # so that each node owns some
                self.assertEqual(fetcher.acquire(url), "origin")
                number = waiter.start_waiting(url)
                fetcher.tell(f"add {url}", f"fetched 0 {url}")
                self.assertRegex(waiter.answer(number), rf"^sibling \S+ {fetcher.name}$")

    def test_purges_and_bans_travel_both_ways_and_the_new_copy_is_shared(self):
        for url, (sender, follower) in zip(URLS, itertools.permutations(self.nodes)):
            follower.fetch(url)
            sender.tell(f"purge {url}")
            self.assertEqual(follower.apply(), f"purge {url}")
            self.assertEqual(sender.fetch(url), "origin")
            self.assertRegex(follower.acquire(url), rf"^sibling \S+ {sender.name}$")
        for sender, follower in itertools.permutations(self.nodes):
            sender.tell(ban := f"ban obj.http.tag ~ {sender.name}")
            self.assertEqual(follower.apply(), ban)

    def test_each_builds_command_is_confirmed_by_both(self):
        for url, (peerd, build) in zip(URLS, itertools.product(self.builds, self.builds.values())):
            command = self.lab.spawn([build.dir / "bin/digestctl", "-s", peerd.socket, "purge",
                                      "--all", "--timeout=60", url], self.lab.dir / "purge.log")
            self.assertEqual([node.apply() for node in self.nodes], [f"purge {url}"] * 2)
            self.assertEqual(command.child.wait(60), 0, command.output())

    def test_the_release_is_sent_no_new_kind_of_purge_and_shares_no_copy_from_before_one(self):
        old, new = self.nodes
        old.fetch(URLS[0])
        done = new.peerd.ctl("purge", "--all", "--tag=news", expect=1)
        self.assertRegex(done.stdout, r"old +NOT CONFIRMED: its peerd is too old")
        new.tell(f"report url refresh 0 0 {URLS[1]}", f"purge {URLS[2]}")
        self.assertEqual(old.apply(), f"purge {URLS[2]}")
        self.assertEqual((old.status()["objects"], old.status()["purge_bad_messages"]), (0, 0))
        self.assertEqual(new.acquire(URLS[0]), "origin")


for_each_release(Digests, globals())
for_each_release(Channel, globals(), since="a96888c")
