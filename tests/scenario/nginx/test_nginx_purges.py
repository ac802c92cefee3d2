"""Purges on nginx by configuration, which has no purge of its own but deleting a file."""
import re
import shutil
import threading
import time

from lab.core import wait_until
from lab.nginx import NginxTest

MAY_PURGE = "map $request_method$http_allowed $purge { PURGEyes 1; }"
ALLOWED = {"Allowed": "yes"}


class PurgeTest(NginxTest):
    def start(self, *flags, **options):
        super().start(*flags, http_lines=MAY_PURGE, origin_lines="if ($purge) { return 200; }",
                      location_lines="proxy_cache_bypass $http_refresh;", **options)

    def fill(self, paths, headers=None):
        for node in self.a, self.b:
            for url in self.urls(paths):
                node.get(url, headers)
            for url in self.urls(paths):
                node.shared_copy(url, headers)
        return paths

    def change(self, paths):
        self.origin.bodies.update({path: self.origin.body(path) + b"!" for path in paths})

    def counts(self, name):
        return [node.peerd.status()[name] for node in (self.a, self.b)]

    def wait_for_channel(self):
        wait_until(lambda: self.counts("lease_members") == [1, 1], "the channel")

    def deliver_purges(self):
        self.a.peerd.ctl("purge", "--all", "--timeout", 30, self.origin.url + "/nothing")


class WithNoSetting(PurgeTest):
    def delete_at_b(self, paths):
        for url in self.urls(paths):
            self.b.file_of(url).unlink()
        wait_until(lambda: self.b.feed_status()["cache"]["purges"] == len(paths), "the purges")
        self.wait_for_channel()

    def test_only_a_copy_that_came_from_the_origin_since_is_taken(self):
        self.start()
        old, new = paths = self.fill(["/old", "/new"])
        self.change(paths)
        self.delete_at_b(paths)
        self.a.file_of(self.origin.url + new).unlink()
        self.assertEqual(self.fetch(self.a, [new]), 1)
        self.a.shared_copy(self.origin.url + new)
        self.assertEqual([self.fetch(self.b, [path]) for path in paths], [1, 0])
        self.assertEqual(self.counts("purges_sent"), [0, 0])

    def test_a_deletion_is_dated_when_it_is_seen_and_not_when_its_cause_is_settled(self):
        self.start()
        paths = self.fill(["/at-once"])
        url, = self.urls(paths)
        self.change(paths)
        for node in self.a, self.b:
            node.file_of(url).unlink()
        self.b.wait_for_objects(0)
        time.sleep(0.01)  # ages are compared in whole milliseconds
        self.assertEqual(self.fetch(self.a, paths), 1)
        self.a.shared_copy(url)
        self.wait_for_channel()
        self.assertEqual(self.fetch(self.b, paths), 0)

    def test_a_new_variant_does_not_make_an_old_one_pass(self):
        self.start()
        self.origin.headers["/v"] = {"Vary": "Kind"}
        url = self.origin.url + "/v"
        self.fill(["/v"], {"Kind": "1"})
        self.change(["/v"])
        self.delete_at_b(["/v"])
        self.a.get(url, {"Kind": "2"})
        self.a.shared_copy(url, {"Kind": "2"})
        self.assertEqual(self.b.get(url, {"Kind": "1"}), (200, self.origin.body("/v") + b"1"))

    def test_a_frozen_sibling_does_not_hold_up_the_route(self):
        self.start()
        paths = self.fill(["/frozen"])
        self.change(paths)
        self.delete_at_b(paths)
        self.a.peerd.process.freeze()
        self.assertEqual(self.fetch(self.b, paths), 1)
        self.assertNotIn("timed out", self.b.read("error.log"))


class WithPurgeSiblings(PurgeTest):
    def start(self, *flags, **options):
        super().start("--purge-siblings", *flags, **options)
        self.wait_for_channel()

    def wait_until_empty(self):
        wait_until(lambda: not self.a.files() + self.b.files(), "the files to go")

    def test_a_purge_deletes_every_variant_everywhere_and_does_not_return(self):
        self.start()
        self.origin.headers["/v"] = {"Vary": "Kind"}
        for kind in "123":
            self.fill(["/v"], {"Kind": kind})
        self.assertEqual([len(node.files()) for node in (self.a, self.b)], [3, 3])
        self.assertEqual(self.a.get(self.origin.url + "/v", ALLOWED, "PURGE")[0], 200)
        self.wait_until_empty()
        wait_until(lambda: "PURGE" in self.a.read("requests.log"), "the access log's line")
        requests = self.counts("requests")[0]
        self.fill(["/later"])
        wait_until(lambda: self.counts("requests")[0] > requests, "peerd to read that")
        self.assertEqual(self.counts("purges_sent"), [1, 0])

    def test_a_deleted_file_is_a_purge_while_the_disk_has_room(self):
        self.start(cache_options="levels=1:2 min_free=1m")
        paths = self.fill(["/deleted?a=%20"])
        self.change(paths)
        self.a.file_of(self.urls(paths)[0]).unlink()
        self.wait_until_empty()
        self.assertEqual(self.fetch(self.a, paths), 1)
        self.a.shared_copy(self.urls(paths)[0])
        self.assertEqual(self.fetch(self.b, paths), 0)
        self.assertEqual(self.counts("purges_sent"), [1, 0])

    def test_a_fetch_under_way_is_purged_when_it_ends(self):
        self.start()
        respond, asked, release = self.origin.respond, threading.Event(), threading.Event()

        def respond_slowly(request):
            response = respond(request)
            asked.set()
            release.wait(30)
            return response
        self.origin.respond = respond_slowly
        client = threading.Thread(target=self.b.get, args=(self.origin.url + "/slow",))
        client.start()
        self.assertTrue(asked.wait(30))
        self.change(["/slow"])
        self.a.peerd.ctl("purge", "--all", "--timeout", 30, self.origin.url + "/slow")
        release.set()
        client.join()
        wait_until(lambda: any(self.counts("purges_repeated")), "the purge to be repeated")
        self.wait_until_empty()
        self.assertEqual(self.counts("purges_repeated"), [0, 1])
        self.assertEqual(self.fetch(self.b, ["/slow"]), 1)

    def check_emptying(self, count, empty, most_lost):
        self.start()
        for node in self.a, self.b:
            self.fetch(node, [f"/bulk/{i}" for i in range(count)])
            node.wait_for_objects(count)
        self.a.peerd.process.freeze()  # so that the deletions come in one second on any machine
        empty()
        self.a.peerd.process.thaw()
        wait_until(lambda: self.a.feed_status()["cache"]["purges"] == count, "the deletions")
        self.deliver_purges()
        kept = self.a.feed_status()["cache"]["purges_not_relayed"]
        self.assertEqual(len(self.b.files()), kept)
        self.assertGreaterEqual(kept, count - most_lost)
        self.assertIn("deleted in bulk", self.a.peerd.ctl("doctor", expect=None).stdout)

    def test_removing_the_directories_does_not_empty_a_sibling(self):
        self.check_emptying(30, lambda: shutil.rmtree(self.a.cache), most_lost=4)

    def test_nor_does_deleting_many_files_at_once(self):
        self.check_emptying(220, lambda: [file.unlink() for file in self.a.files()], most_lost=200)

    def test_nothing_else_that_a_client_sends_is_relayed(self):
        self.start(cache_mb=1)
        url, = self.urls(self.fill(["/stays"]))
        self.a.get(url, method="PURGE")  # the origin answers this one
        self.a.get(url, method="POST")
        self.a.probe(url, ALLOWED, "PURGE")
        self.a.get(f"{url}%0a1700000000.000%20PURGE%20200%20-%20{url}", {"Peerd-Key": url})
        self.a.get(url, {"Refresh": "1"})
        wait_until(lambda: self.a.feed_status()["cache"]["purges"] == 1, "the refresh")

        self.origin.body_bytes = 100_000
        self.fetch(self.a, [f"/evicting/{i}" for i in range(30)])
        wait_until(lambda: len(self.a.files()) <= 10, "the cache manager")
        self.a.wait_for_objects(len(self.a.files()))
        self.assertEqual(self.counts("purges_sent"), [0, 0])
        self.assertEqual(len(self.b.files()), 1)

    def test_a_site_with_only_the_access_log_of_release_0_1_relays_too(self):
        self.start()
        line = re.search(r"(?m)^access_log .*", self.a.read("peerd.conf"))[0]
        self.a.config = self.a.config.replace("proxy_cache site;", "proxy_cache site;" + line)
        self.a.reload()
        url, = self.urls(self.fill(["/released"]))
        self.a.get(url, ALLOWED, "PURGE")
        self.wait_until_empty()
        self.assertEqual(self.a.read("requests-purges.log"), "")

    def test_a_file_that_cannot_be_deleted_is_reported_and_retried(self):
        self.start()
        url, = self.urls(self.fill(["/stuck"]))
        file = self.b.file_of(url)
        self.a.peerd.ctl("purge", "--all", "--timeout", 30, url)
        file.mkdir()  # unlink() refuses this even to root
        report = self.a.peerd.ctl("purge", "--all", "--timeout", 1, url, expect=1).stdout
        self.assertRegex(report, "B +NOT CONFIRMED")
        wait_until(lambda: "nginx purges" in self.b.faults(), "doctor's finding")
        file.rmdir()
        self.deliver_purges()
        self.assertNotIn("nginx purges", self.b.faults())

    def test_a_node_that_missed_purges_is_flushed(self):
        self.start("--purge-log", 1000, "--missed-purges", "flush")
        self.b.peerd.stop()
        self.b.peerd.flags += ["--state-dir", self.lab.new_dir("state")]
        self.b.peerd.start()
        self.deliver_purges()
        paths = self.fill([f"/flushed/{i}" for i in range(5)])
        self.b.peerd.stop()
        for i in range(50):
            self.a.get(f"{self.origin.url}/other/{i}", ALLOWED, "PURGE")
        wait_until(lambda: self.a.peerd.status()["purges_sent"] == 51, "the purges")
        self.b.peerd.start()
        wait_until(lambda: not self.b.files(), "the flush")
        wait_until(lambda: self.counts("purges_pending") == [0, 0], "its end")
        self.assertEqual(len(self.a.files()), len(paths))
        self.assertEqual(self.counts("purges_sent"), [51, 0])
