"""Leases and the keep rule between real peerds, driven through their sockets."""
import time

from lab.core import LabTest, wait_until
from lab.leases import Node, sibling_flag, start_mesh, total, wait_for_members
from lab.peerd import Peerd

URL = "http://example.test/object"
# Longer than a read on the socket may take, so a wait that runs its course fails the test.
LONG = "--collapse=120"


def urls(count, prefix="u"):
    return [f"http://example.test/{prefix}{i}" for i in range(count)]


def burst(nodes, wanted):
    """Every node misses every URL at once. Returns how many went to the origin."""
    pending = [(node, url, node.start(url)) for url in wanted for node in nodes]
    fetches = 0

    def all_answered():
        nonlocal fetches
        for node, url, number in [miss for miss in pending if miss[0].is_answered(miss[2])]:
            pending.remove((node, url, number))
            if node.answer(number) == "origin":
                fetches += 1
                node.send(f"add {url}", f"fetched 1 {url}")
        return not pending
    wait_until(all_answered, "every miss to be answered")
    return fetches


class Bursts(LabTest):
    def check_burst(self, size, most_fetches):
        nodes = start_mesh(self.lab, size, LONG)
        fetches = burst(nodes, urls(50))
        self.assertTrue(50 <= fetches <= most_fetches, fetches)
        self.assertEqual(total(nodes, "lease_fetches_saved") + total(nodes, "lease_confirmed"),
                         50 * size - fetches)
        sent = total(nodes, "lease_sent_bytes")
        self.assertTrue(0 < sent <= 64 * 50 * size, sent)
        self.assertEqual(total(nodes, "lease_pending"), 0)

    def test_three_nodes_fetch_each_url_once(self):
        self.check_burst(3, 53)

    def test_eight_nodes_fetch_each_url_once(self):
        self.check_burst(8, 55)

    def test_without_collapse_each_node_fetches_and_nothing_is_sent(self):
        west, east = Peerd(self.lab, "west"), Peerd(self.lab, "east")
        nodes = [Node(west.start(sibling_flag(east))).connect(),
                 Node(east.start(sibling_flag(west))).connect()]
        self.assertEqual([node.acquire(URL) for node in nodes], ["origin"] * 2)
        west.cache([URL])
        east.wait_to_know("west", [URL])
        self.assertEqual(nodes[1].acquire(URL), "sibling default west")
        self.assertEqual(nodes[1].acquire(URL, "acquire-again"), "origin")
        self.assertEqual([len(lines) for lines in nodes[1].notices.values()], [1, 1, 1])
        self.assertEqual(total(nodes, "lease_sent_bytes"), 0)


class Waiting(LabTest):
    def setUp(self):
        super().setUp()
        self.nodes = self.a, self.b, self.c = start_mesh(self.lab, 3, LONG)
        self.assertEqual(self.a.acquire(URL), "origin")

    def test_a_download_is_shared_from_its_headers_on(self):
        waiting = self.b.start_waiting(URL)
        self.assertEqual(self.b.notices[waiting], ["wait 120000"])
        self.assertEqual(self.b.query(f"lookup {URL}"), "ok -")
        time.sleep(0.02)  # waits are counted in whole milliseconds
        self.a.tell(f"streaming {URL}")
        self.assertEqual(self.b.answer(waiting), "sibling default a")
        self.assertEqual(self.c.acquire(URL), "sibling default a")
        self.assertGreaterEqual(self.b.status()["lease_wait_seconds"], 0.01)

    def test_after_a_failure_one_waiter_fetches_for_the_other(self):
        waits = {node: node.start_waiting(URL) for node in (self.b, self.c)}
        self.a.tell(f"fetch-failed {URL}")
        wait_until(lambda: any(node.is_answered(waits[node]) for node in waits), "a new fetcher")
        (fetcher,) = [node for node in waits if node.is_answered(waits[node])]
        self.assertEqual(fetcher.answer(waits.pop(fetcher)), "origin")
        fetcher.tell(f"add {URL}")
        self.assertEqual([node.answer(waits[node]) for node in waits],
                         [f"sibling default {fetcher.name}"])

    def test_an_uncacheable_url_releases_every_waiter_and_queues_no_more(self):
        waits = {node: node.start_waiting(URL) for node in (self.b, self.c)}
        self.a.tell(f"uncacheable {URL}")
        self.assertEqual([node.answer(waits[node]) for node in waits], ["origin"] * 2)
        sent = total(self.nodes, "lease_sent_bytes")
        self.assertEqual([node.acquire(URL) for node in self.nodes * 2], ["origin"] * 6)
        self.assertEqual(total(self.nodes, "lease_sent_bytes"), sent)

    def test_a_node_does_not_wait_for_itself(self):
        self.assertEqual(self.a.acquire(URL), "origin")

    def test_a_cancellation_that_crosses_the_grant_gives_the_lease_up(self):
        waiting = self.b.start_waiting(URL)
        self.a.tell("cancel 1")
        self.assertEqual(self.b.answer(waiting), "origin")

    def test_a_closed_connection_ends_its_waits_but_not_its_leases(self):
        cancelled = self.b.start_waiting(URL)
        self.b.tell(f"cancel {cancelled}")
        self.c.start_waiting(URL)
        for node in (self.a, self.c):
            node.disconnect()
            node.connect()
        wait_until(lambda: total(self.nodes, "lease_pending") == 0, "the waits to end")
        waiting = self.b.start_waiting(URL)
        self.a.tell(f"add {URL}")
        self.assertEqual(self.b.answer(waiting), "sibling default a")
        self.assertFalse(self.b.is_answered(cancelled))

    def test_a_fetcher_that_dies_releases_its_waiters(self):
        waiting = self.b.start_waiting(URL)
        self.a.peerd.kill()
        self.assertEqual(self.b.answer(waiting), "origin")

    def test_a_copy_that_is_gone_is_never_given(self):
        for url, event in zip(urls(3), ["del", "purge", f"add-until {int(time.time()) - 1}"]):
            self.assertEqual(self.a.acquire(url), "origin")
            self.a.tell(f"add {url}")
            self.assertEqual(self.b.acquire(url), "sibling default a")
            self.a.tell(f"{event} {url}")
            self.assertEqual(self.b.acquire(url), "origin", event)

    def test_a_copy_is_not_given_from_the_instant_that_it_expires(self):
        first_s = int(time.time()) + 2
        expiries = dict(zip(urls(3), range(first_s, first_s + 3)))
        for url, expires_s in expiries.items():
            self.assertEqual(self.a.acquire(url), "origin")
            self.a.tell(f"add-until {expires_s} {url}")
        for url, expires_s in expiries.items():
            time.sleep(max(0, expires_s - time.time()))
            self.assertEqual(self.b.acquire(url), "origin")

    def test_a_purge_at_the_waiter_bars_the_fetch_that_it_waited_for(self):
        waiting = self.b.start_waiting(URL)
        self.b.tell(f"purge {URL}")
        self.a.tell(f"add {URL}")
        self.assertEqual(self.b.answer(waiting), "origin")

    def test_a_sibling_that_did_not_deliver_is_replaced(self):
        self.a.tell(f"add {URL}")
        self.assertEqual(self.b.acquire(URL), "sibling default a")
        self.assertEqual(self.c.acquire(URL), "sibling default a")
        self.assertEqual(self.b.acquire(URL, "acquire-again"), "origin")
        second = self.c.start(URL, "acquire-again")
        self.b.tell(f"add {URL}")
        self.assertEqual(self.c.answer(second), "sibling default b")


class Faults(LabTest):
    def test_a_lease_that_is_never_reported_ends_by_itself(self):
        a, b = start_mesh(self.lab, 2, "--collapse=1")
        self.assertEqual([a.acquire(URL), b.acquire(URL)], ["origin"] * 2)
        wait_until(lambda: a.status()["leases_unreported"] == 1, "the lease to end")
        self.assertEqual(b.status()["lease_timeouts"], b.status()["lease_waits"])

    def test_a_frozen_owner_is_waited_for_once_and_comes_back(self):
        nodes = a, b, c = start_mesh(self.lab, 3, LONG, "--silence=600")
        c.peerd.process.freeze()
        try:
            self.assertEqual({a.acquire(url) for url in urls(60)}, {"origin"})
            wait_for_members(a, 1)
            self.assertIn(a.status()["lease_reply_timeouts"], (1, 2))
        finally:
            c.peerd.process.thaw()
        wait_for_members(a, 2)
        self.assertLessEqual(burst(nodes, urls(20, "later")), 22)

    def test_a_node_without_leases_confirms_its_copies_but_owns_no_key(self):
        west, east = Peerd(self.lab, "west"), Peerd(self.lab, "east", LONG)
        plain = Node(west.start(sibling_flag(east))).connect()
        node = Node(east.start(sibling_flag(west))).connect()
        wait_for_members(node, 1)
        self.assertEqual({node.acquire(url) for url in urls(30)}, {"origin"})
        self.assertEqual(plain.status()["lease_received_bytes"], 0)
        west.cache([URL])
        east.wait_to_know("west", [URL])
        self.assertEqual(node.acquire(URL), "sibling default west")
        self.assertEqual(node.status()["lease_confirmed"], 1)

    def test_a_sibling_with_no_channel_is_given_unconfirmed_and_owns_no_key(self):
        west = Peerd(self.lab, "west").start()  # it does not follow east
        node = Node(Peerd(self.lab, "east", LONG).start(sibling_flag(west))).connect()
        west.cache([URL])
        node.peerd.wait_to_know("west", [URL])
        self.assertEqual(node.acquire(URL), "sibling default west")
        self.assertEqual({node.acquire(url, "acquire-again") for url in urls(30)}, {"origin"})
        self.assertEqual(node.status()["lease_sent_bytes"], 0)


class Commands(LabTest):
    def test_each_keep_rule(self):
        west = Peerd(self.lab, "west").start()
        west.cache([URL])
        for rule, expected in [("always", "keep keep keep"), ("never", "nokeep nokeep nokeep"),
                               ("hot", "nokeep nokeep keep")]:
            peerd = Peerd(self.lab, rule, f"--keep={rule}").start(sibling_flag(west))
            peerd.wait_to_know("west", [URL])
            node = Node(peerd).connect()
            node.tell("add http://example.org/evicted", "del http://example.org/evicted")
            self.assertEqual([node.acquire(URL).split()[1] for _ in range(3)], expected.split())
            self.assertEqual(node.status()["copies_kept"], expected.split().count("keep"))

    def test_hot_stores_every_copy_until_the_cache_evicts(self):
        urls = [f"{URL}/{number}" for number in range(40)]
        west = Peerd(self.lab, "west").start()
        west.cache(urls)
        peerd = Peerd(self.lab, "east", "--keep=hot").start(sibling_flag(west))
        peerd.wait_to_know("west", urls)
        node = Node(peerd).connect()
        for url in urls[:30]:
            self.assertEqual(node.acquire(url), "sibling keep west")
            node.tell(f"add {url}")
        node.tell(f"del {urls[0]}")
        self.assertEqual(node.acquire(urls[30]), "sibling nokeep west")
        module = Node(peerd).connect().greet("evict-first")
        self.assertEqual(module.acquire(urls[31]), "sibling spare west")
        node.tell(*[f"del {url}" for url in urls[1:20]])
        self.assertEqual(node.acquire(urls[32]), "sibling keep west")

    def test_errors_name_their_cause(self):
        node = Node(Peerd(self.lab, "a", LONG).start()).connect()
        self.assertEqual(node.query(f"acquire {URL}"),
                         "error acquire takes an ID of up to 19 digits, then a URL")
        self.assertEqual(node.acquire(""), "error the URL is missing")
        self.assertRegex(node.acquire(f"variant=xyz {URL}"), "^error variant")
        self.assertRegex(node.acquire("x" * 300_000), "^error the line is longer")
        node.send(f"fetched soon {URL}", "cancel", "count x")
        self.assertRegex(node.query("sync"), "^error refused 3 events; the first: fetched takes")

    def test_siblings_are_listed_by_address(self):
        west = Peerd(self.lab, "west")
        alone = Node(west.start()).connect()
        self.assertEqual(alone.query("siblings"), "ok - -")
        east = Peerd(self.lab, "east").start(sibling_flag(west),
                                             f"--sibling=six={west.url}/,proxy=[::1]:80")
        self.assertEqual(Node(east).connect().query("siblings"),
                         f"ok west={west.host}:3128,six=[::1]:80 {west.host},127.0.0.1,::1")
