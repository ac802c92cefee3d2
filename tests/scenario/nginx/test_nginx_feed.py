"""peerd follows the cache directory of a real nginx."""
import os
import pathlib
import shutil
from unittest import mock

from lab.core import shell, wait_until
from lab.nginx import NginxTest

# For LD_PRELOAD: while the file GATE exists, whatever opens something in the CACHE waits.
SLOW_DISK = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>
#include <unistd.h>

static void *wait_for_disk(const char *path, const char *function)
{
    while (strncmp(path, CACHE, strlen(CACHE)) == 0 && access(GATE, F_OK) == 0)
        usleep(10000);
    return dlsym(RTLD_NEXT, function);
}

#define SLOW(type, name) \
    type name(const char *path, int flags, int mode) \
    { \
        return ((type (*)(const char *, int, int))wait_for_disk(path, #name))(path, flags, mode); \
    }
SLOW(int, open) SLOW(int, open64) SLOW(void *, opendir)
"""


class Feed(NginxTest):
    def test_the_digest_follows_a_churning_cache(self):
        self.start(cache_mb=1, cache_options="levels=1:2 use_temp_path=off manager_files=2000")
        paths = [f"/churn/{i}" for i in range(5 * 256)]  # each takes a block of 4 KiB
        self.fetch(self.a, paths)
        wait_until(lambda: len(self.a.files()) < 256, "nginx's cache manager")
        wait_until(lambda: self.b.peerd.sibling("A")["state"] == "up"
                   and self.a.feed_status()["cache"]["files"] == len(self.a.files())
                   and not self.a.peerd.status()["pending"], "the evictions to be published")

        urls = self.urls(paths)
        named = {url for url, names in zip(urls, self.b.peerd.lookup(urls)) if names}
        stored = {url for url in urls if self.a.probe(url).status == 200}
        advertised = self.a.peerd.status()["objects"]  # `named` has the filter's errors too
        gone = advertised - len(named & stored)
        print(f"# {len(named & stored)} of {len(stored)} stored are advertised, "
              f"{gone} of {advertised} advertised are gone, {len(named - stored)} false positives")
        self.assertGreater(len(stored), 100)
        self.assertGreaterEqual(len(named & stored), 0.98 * len(stored))
        self.assertLessEqual(gone, 0.02 * advertised)
        self.assertEqual(self.a.feed_status()["cache"]["purges"], 0)

    def test_scans_at_the_start_after_an_overflow_and_of_a_new_directory(self):
        self.start()
        paths = self.warm("before", 20)
        self.a.peerd.kill()
        self.a.file_of(self.origin.url + paths[0]).unlink()
        self.assertEqual(self.a.peerd.start().status()["objects"], 19)

        self.a.peerd.process.freeze()
        queue = int(pathlib.Path("/proc/sys/fs/inotify/max_queued_events").read_text())
        if queue > 100000:
            self.skipTest("inotify's queue is too long to fill")
        for i in range(queue + 1):  # the kernel merges an event only with the one before it
            (self.a.cache / f"noise{i % 2}").write_bytes(b"")
        self.a.file_of(self.origin.url + paths[1]).unlink()
        self.fetch(self.a, ["/unseen/1", "/unseen/2"])
        self.a.peerd.process.thaw()
        self.a.wait_for_objects(20)
        self.b.peerd.wait_to_know("A", self.urls(["/unseen/1", "/unseen/2"]))
        wait_until(lambda: self.a.feed_status()["cache"]["purges"] == 1, "the lost deletion")
        self.assertEqual(self.a.feed_status()["cache"]["overflows"], 1)

        self.a.cache.rename(self.a.dir / "old")
        self.a.wait_for_objects(0)
        self.warm("after", 5)
        shutil.rmtree(self.a.dir / "old")
        self.warm("later", 5)
        self.assertEqual(self.a.peerd.status()["objects"], 10)

    def test_an_expired_object_leaves_and_a_revalidated_one_returns(self):
        self.start(server_lines="proxy_cache_revalidate on; proxy_cache_valid 200 3s;")
        self.origin.headers["/short"] = {"Cache-Control": None, "ETag": '"1"'}
        self.warm_paths(["/short"])
        self.a.wait_for_objects(0)
        wait_until(lambda: self.fetch(self.a, ["/short"]), "nginx to revalidate")
        self.assertEqual(self.origin.seen[-1]["If-None-Match"], '"1"')
        self.a.wait_for_objects(1)

    def test_a_stalled_disk_holds_up_no_request(self):
        self.start(location_lines="proxy_cache_bypass $http_refresh;",
                   server_lines="proxy_ignore_headers Set-Cookie;")
        gate, library = self.lab.dir / "gate", self.lab.dir / "slow.so"
        shell("cc", "-shared", "-fPIC", f'-DGATE="{gate}"', f'-DCACHE="{self.a.cache}"', "-o",
              library, "-x", "c", "-", stdin=SLOW_DISK)
        self.a.peerd.stop()
        asan = os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"
        with mock.patch.dict(os.environ, LD_PRELOAD=str(library), ASAN_OPTIONS=asan):
            self.a.peerd.start()
        paths = self.warm("before", 5)

        gate.touch()
        self.addCleanup(gate.unlink, missing_ok=True)
        self.fetch(self.a, ["/during"])
        self.a.file_of(self.origin.url + "/during")
        self.assertEqual(self.fetch(self.b, paths[1:]), 0)
        self.assertEqual(self.a.peerd.status()["objects"], 5)  # so the disk has stalled

        # A file that has been replaced may be private now, and is withheld until it is read.
        (url,) = self.urls(paths[:1])
        self.origin.headers[paths[0]] = {"Set-Cookie": "session=1"}
        self.fetch(self.a, paths[:1], {"Refresh": "1"})
        wait_until(lambda: b"session=1" in self.a.file_of(url).read_bytes(), "the new file")
        self.assertEqual(self.a.probe(url).status, 504)
        gate.unlink()
        self.a.shared_copy(self.origin.url + "/during")
        wait_until(lambda: self.a.unshared("not_advertised") == {"set_cookie": 1}, "the count")
        self.assertEqual(self.a.probe(url).status, 504)


class Purges(NginxTest):
    def test_purges_stay_purged(self):
        self.start(location_lines="proxy_cache_bypass $http_refresh;",
                   origin_lines="if ($http_as_the_purge_module) { return 200; }")
        paths = self.warm("purged", 6)
        urls = self.urls(paths)
        self.assertEqual(self.fetch(self.b, paths[:3]), 0)
        self.b.wait_for_objects(3)
        self.origin.bodies = dict.fromkeys(paths[:2] + paths[3:5], b"new")

        self.b.file_of(urls[0]).unlink()
        self.assertEqual(self.fetch(self.b, paths[:1]), 1)

        self.assertEqual(self.fetch(self.b, paths[1:2], {"Refresh": "1"}), 1)
        wait_until(lambda: self.b.peerd.lookup(urls[1:2]) == [[]], "peerd to see the refresh")
        self.b.wait_for_objects(3)

        self.b.peerd.ctl("purge", urls[3])
        self.assertEqual(self.fetch(self.b, paths[3:4]), 1)

        self.b.get(urls[5], method="PURGE")  # which anyone may send, and the origin answers
        self.b.get(urls[4], {"As-The-Purge-Module": "1"}, "PURGE")
        wait_until(lambda: self.b.peerd.lookup(urls[4:5]) == [[]], "peerd to see the PURGE")
        self.assertEqual(self.fetch(self.b, paths[4:5]), 1)
        self.assertEqual(self.fetch(self.b, paths[5:]), 0)

    def test_a_file_that_goes_before_peerd_has_read_it_is_purged_too(self):
        self.start()
        paths = self.warm("quick", 1)
        self.assertEqual(self.fetch(self.b, paths), 0)
        file = self.b.file_of(self.urls(paths)[0])
        self.b.peerd.kill()
        file.rename(self.b.dir / "aside")
        self.b.peerd.start().wait_to_know("A", self.urls(paths))
        self.b.peerd.process.freeze()
        (self.b.dir / "aside").rename(file)
        file.unlink()
        self.b.peerd.process.thaw()
        self.assertEqual(self.fetch(self.b, paths), 1)

    def test_what_nginx_drops_as_inactive_is_not_purged(self):
        self.start(cache_options="inactive=4s")
        self.fetch(self.b, ["/idle"])
        self.b.wait_for_objects(1)
        wait_until(lambda: not self.b.files(), "B's cache manager")
        self.b.wait_for_objects(0)
        self.assertEqual(self.b.feed_status()["cache"]["purges"], 0)
