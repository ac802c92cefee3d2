"""Purges of every kind, deploys and readiness, with a stand-in for each proxy's module."""
import concurrent.futures
import json
import re
import shutil

from lab.core import wait_until
from lab.leases import DatingNode, PurgeTest, PurgingNode, moment, wait_for_members
from lab.peerd import Peerd

URL = "http://example.org/a"
TOKEN = "0123456789abcdef" * 2


class KindsTest(PurgeTest):
    node_class = DatingNode

    def in_background(self, function, *args, **options):
        pool = self.lab.enter_context(concurrent.futures.ThreadPoolExecutor(1))
        return pool.submit(function, *args, **options)

    def purge_all(self, proxy, *args, **options):
        return self.in_background(proxy.peerd.ctl, "purge", "--all", "--timeout=30", *args,
                                  **options)


class Command(KindsTest):
    def test_each_kind_reaches_every_proxy_and_each_says_what_it_removed(self):
        proxies = self.relaying_mesh(size=2)
        for args, purge in (([URL], f"url hard {URL}"), (["--soft", URL], f"url soft {URL}"),
                            (["--prefix", "/dir/"], "prefix hard /dir/"),
                            (["--soft", "--tag", "news"], "tag soft news"),
                            (["--everything"], "everything hard")):
            with self.subTest(purge):
                command = self.purge_all(proxies[0], *args)
                self.assertEqual([proxies[0].apply(0), proxies[1].apply(7)], [purge] * 2)
                fate = "expired" if "--soft" in args else "removed"
                self.assertEqual(command.result().stdout,
                                 f"a  confirmed  0 {fate}\nb  confirmed  7 {fate}\n")

    def test_a_purge_that_matches_nothing_says_so(self):
        proxies = self.relaying_mesh(size=2)
        command = self.purge_all(proxies[0], "http://example.org/dir/*")
        for proxy in proxies:
            proxy.apply(0)
        self.assertIn("matched nothing on any node. A * is no wildcard", command.result().stdout)

    def test_a_proxy_that_fails_is_not_confirmed(self):
        (a,) = self.relaying_mesh(size=1)
        command = self.purge_all(a, URL, expect=1)
        wait_until(lambda: a.purges.readline().startswith("@apply 1 "), "the purge")
        a.subscription.sendall(b"not-applied 1 failed\n")
        self.assertIn("NOT CONFIRMED: its proxy refused", command.result().stdout)

    def test_a_proxy_that_knows_no_tags_is_not_confirmed_and_shares_no_older_copy(self):
        a, b = self.relaying_mesh(size=2)
        b.peerd.stop()
        b = PurgingNode(b.peerd.start()).connect()
        wait_for_members(b, 1)
        b.fetch(URL)
        wait_for_members(a, 1)
        command = self.purge_all(a, "--tag=news", expect=1)
        a.apply()
        self.assertRegex(command.result().stdout, r"b +NOT CONFIRMED: its proxy cannot apply")
        self.assertEqual(b.status()["objects"], 0)
        b.fetch(URL)
        self.assertEqual(b.status()["objects"], 1)

    def test_bad_arguments_are_named(self):
        (a,) = self.relaying_mesh(size=1)
        for args, fault in ((["--tag=a"], "usage"), (["--all", "--tag=a", URL], "usage"),
                            (["--all"], "usage"), (["--all", "--prefix=dir"], "a prefix starts"),
                            (["--all", "--tag=a\nsync"], "control character")):
            with self.subTest(args):
                done = a.peerd.ctl("purge", *args, expect=None)
                self.assertNotEqual(done.returncode, 0)
                self.assertIn(fault, done.stderr)
        self.assertEqual(a.status()["purges_sent"], 0)


class Route(KindsTest):
    def start(self, size):
        self.tokens = self.lab.dir / "token"
        self.tokens.write_text(TOKEN + "\n")
        return self.relaying_mesh("--purge-token-file", self.tokens, size=size)

    def post(self, proxy, query, token=TOKEN):
        return proxy.peerd.http(f"/purge?{query}", {"Authorization": f"Bearer {token}"}, "POST")

    def test_it_answers_with_each_nodes_result(self):
        a, b = self.start(2)
        for query, purge in (("tag=x&tag=y&soft", "tag soft x y"),
                             ("url=/a+b%3Fc%26d%2520", "url hard /a+b?c&d%20"),
                             ("everything", "everything hard")):
            response = self.in_background(self.post, a, query)
            self.assertEqual([a.apply(1), b.apply(2)], [purge] * 2)
            self.assertEqual((response.result().status, json.loads(response.result().body)), (200, [
                {"name": "a", "confirmed": True, "removed": 1, "error": None},
                {"name": "b", "confirmed": True, "removed": 2, "error": None}]))

        b.peerd.stop()
        wait_for_members(a, 0)
        response = self.in_background(self.post, a, "prefix=/dir/")
        a.apply()
        self.assertEqual(response.result().status, 504)
        self.assertEqual([node["confirmed"] for node in json.loads(response.result().body)],
                         [True, False])

    def test_it_needs_the_token_a_post_and_one_predicate(self):
        (a,) = self.start(1)
        for token in "", TOKEN[:-1], TOKEN + "0":
            self.assertEqual(self.post(a, "everything", token).status, 401)
        self.assertEqual(a.peerd.http("/purge?everything", method="POST").status, 401)
        response = a.peerd.http("/purge?everything", {"Authorization": f"Bearer {TOKEN}"})
        self.assertEqual((response.status, response.headers["Allow"]), (405, "POST"))
        for query in "", "tag=", "tag=a&url=/b", "tag=a%0Ab", "url=/a%00", "ban=x", "tag%3Da":
            self.assertEqual(self.post(a, query).status, 400, query)
        self.tokens.write_text(TOKEN[::-1] + "\n")
        a.peerd.ctl("reload")
        self.assertEqual(self.post(a, "everything").status, 401)
        self.assertEqual(a.status()["purges_sent"], 0)

        response = Peerd(self.lab, "bare").start().http("/purge?everything", method="POST")
        self.assertEqual(response.status, 405)
        self.assertIn(b"purge-token-file", response.body)

    def test_peerd_stops_cleanly_while_a_request_waits(self):
        (a,) = self.start(1)
        self.in_background(self.post, a, "everything")
        wait_until(lambda: a.status()["purges_pending"], "the purge")
        a.peerd.stop()


class Order(KindsTest):
    def fetch_id(self, proxy, url):
        """Of the sibling's copy that a miss is sent to."""
        answer = proxy.whole_answer(proxy.start(url))
        self.assertRegex(answer, r"^sibling .* fetch=")
        return re.search(r" fetch=(\S+)", answer)[1]

    def test_without_purge_siblings_no_node_keeps_a_siblings_older_copy(self):
        a, b = self.mesh("--collapse=5", size=2)
        b.store(URL, moment(age_s=1), "news")
        a.peerd.wait_to_know("b", [URL])
        for proxy in a, b:
            wait_for_members(proxy.greet(), 1)
        a.tell("report tag hard 0 0 news")
        a.store(URL, self.fetch_id(a, URL), "news")
        self.assertEqual((a.apply(), a.status()["objects"]), ("tag hard news", 0))
        a.tell("report prefix hard 0 0 /a")
        self.assertEqual(a.acquire(URL), "origin")
        self.assertEqual(b.status()["purges_received"], 0)

    def test_a_prefix_bars_a_key_whose_url_is_unknown_unless_the_proxy_tests_its_copies(self):
        key = "key:" + "ab" * 16
        self.node_class = PurgingNode
        a, b = self.mesh(size=2)
        b.tell(f"add {key}", f"add {URL}")
        a.peerd.wait_to_know("b", [key, URL])
        a.tell("report prefix hard 0 0 /dir/")
        self.assertEqual([a.acquire(key), a.acquire(URL)], ["origin", "sibling default b"])

    def test_after_a_refresh_only_the_newer_copy_is_taken(self):
        a, b, c = self.relaying_mesh()
        b.store(URL, moment(age_s=1))
        c.peerd.wait_to_know("b", [URL])
        a.tell(f"report url refresh 0 0 {URL}")
        a.store(URL)
        a.store(URL + "/later")
        c.peerd.wait_to_know("a", [URL + "/later"])
        wait_until(lambda: b.status()["objects"] == 0 and c.status()["purges_received"],
                   "the refresh to arrive")
        self.assertEqual(c.acquire(URL), "sibling default a")
        self.assertEqual(b.status()["purges_pending"], 0)

    def test_a_node_that_joins_gets_old_purges_with_their_own_moments(self):
        a, b = self.relaying_mesh(size=2)
        b.peerd.stop()
        a.tell(f"report url hard {moment(age_s=60)} 0 {URL}")
        shutil.rmtree(b.peerd.dir / "state")
        b.peerd.start()
        b.connect().store(URL, moment(age_s=20))
        self.assertEqual(b.apply(), f"url hard {URL}")
        self.assertLess(b.last_moment, moment(age_s=30))
        self.assertEqual(b.status()["objects"], 1)

    def test_an_overtaken_fetch_is_purged_after_70000_more_purges_and_a_restart(self):
        (a,) = self.mesh(size=1)
        began = moment()
        a.tell(f"report url hard 0 0 {URL}", "report tag hard 0 0 news",
               *(f"purge {URL}/{n}" for n in range(70000)))
        for restarts in False, True:
            if restarts:
                a.peerd.stop()
                a.peerd.start()
                a.connect()
            a.store(URL, began)
            a.store("http://example.org/b", began, "news")
            a.store("http://example.org/c", began, "sport")
            self.assertEqual([a.apply(), a.apply()], [f"url hard {URL}", "tag hard news"])
            self.assertEqual(a.status()["objects"], 1)

    def test_purges_that_are_lost_with_a_damaged_state_count_as_missed(self):
        a, b = self.relaying_mesh(size=2)
        b.store(URL)
        b.peerd.stop()
        a.tell(f"report url hard 0 0 {URL}")
        a.peerd.stop()
        state = a.peerd.dir / "state/state"
        state.write_bytes(b"damage" + state.read_bytes()[6:])
        for proxy in a, b:
            proxy.peerd.start()
        wait_until(lambda: [p.peerd.status()["purges_missed"] for p in (a, b)] == [1, 1],
                   "both to know")
        self.assertEqual(b.peerd.status()["objects"], 0)


class Deploys(KindsTest):
    def assert_not_ready(self, proxy):
        wait_until(lambda: b"still applying" in proxy.peerd.http("/readyz").body, "a reason")

    def wait_until_ready(self, proxy):
        wait_until(lambda: proxy.peerd.http("/readyz").status == 200, "readiness", timeout=20)

    def test_a_node_that_returns_is_ready_once_it_has_applied_what_it_missed(self):
        a, b = self.relaying_mesh(size=2)
        b.store(URL, tags="news")
        b.peerd.stop()
        a.tell("report tag hard 0 0 news")
        b.peerd.start()
        b.connect()
        wait_until(lambda: b.status()["purges_pending"], "the purge")
        self.assert_not_ready(b)
        b.apply(1)
        self.wait_until_ready(b)

    def test_it_does_not_wait_for_a_sibling_that_is_down(self):
        a, b = self.relaying_mesh(size=2)
        b.store(URL)
        a.peerd.stop()
        self.wait_until_ready(b.restart())

    def test_a_new_generation_purges_its_own_copies_and_takes_none_of_the_old(self):
        a, b = self.relaying_mesh("--generation=1", size=2)
        for proxy in a, b:
            proxy.store(URL)
        a.peerd.stop()
        a.peerd.flags.append("--generation=2")
        a.peerd.start()
        self.assert_not_ready(a.connect())
        self.assertEqual((a.apply(1), a.status()["objects"]), ("everything hard", 0))
        self.wait_until_ready(a)
        self.assertEqual(a.acquire(URL), "origin")
        a.store(URL)

        a.peerd.stop()
        a.peerd.start()
        self.wait_until_ready(a)
        self.assertEqual([p.peerd.status()["objects"] for p in (a, b)], [1, 1])

    def source_after_emptying(self, rule):
        a, b = self.relaying_mesh(f"--on-empty={rule}", size=2)
        b.store(URL, moment(age_s=1))
        a.peerd.wait_to_know("b", [URL])
        a.tell(f"emptied {moment()}")
        self.assertEqual(a.acquire(URL), "sibling default b", "a new node always warms")
        a.store(URL + "/other")
        a.tell(f"emptied {moment()}")
        return a.acquire(URL)

    def test_an_emptied_node_that_flushes_takes_no_older_copy(self):
        self.assertEqual(self.source_after_emptying("flush"), "origin")

    def test_an_emptied_node_that_warms_refills_from_its_siblings(self):
        self.assertEqual(self.source_after_emptying("warm"), "sibling default b")
