"""The chart on a real node, with real traffic. run.sh runs this."""
import base64
import itertools
import json
import pathlib
import unittest

from cluster import NODE, Origin, Release, command, request, wait_until

# By the id that the container's own /proc gives it.
KILL_PEERD = 'for p in /proc/[0-9]*; do [ "$(cat $p/comm)" != peerd ] || kill -9 ${p#/proc/}; done'

OWN_NGINX = """user www-data;
pid /run/nginx.pid;
events {}
http { # as a host would have it
    proxy_cache_path /var/cache/nginx keys_zone=own:1m;
    server {
        listen 80;
        location / { proxy_pass %s; proxy_cache own; }
    }
}
"""
OWN_VCL = """vcl 4.0;
import xkey;
backend default { .host = "%s"; .port = "%s"; }
sub vcl_backend_response { set beresp.grace = 1h; }
"""


def paths(folder, count):
    return [f"/{folder}/{number}" for number in range(count)]


class Chart(unittest.TestCase):
    def install(self, *flags, **options):
        release = Release("--set", f"proxy={self.proxy}", *flags, **options)
        self.addCleanup(release.remove)
        return release

    def setUp(self):
        self.origin = Origin()
        self.addCleanup(self.origin.server_close)
        self.addCleanup(self.origin.shutdown)

    def assert_current(self, release, addresses, wanted):
        for path, address in itertools.product(wanted, addresses):
            self.assertEqual(release.fetch(address, path), self.origin.page(path), address)

    def assert_fetched_once(self, wanted):
        self.assertEqual([self.origin.fetches[path] for path in wanted], [1] * len(wanted))

    def assert_all_served(self, responses):
        self.assertGreater(len(responses), 20)
        self.assertEqual([(path, r) for path, r in responses if r != self.origin.page(path)], [])

    def purge(self, release, query, token=None):
        secret = release.get("secret", "cache")["data"]["purge-token"]
        return request(release.service("cache-purge"), 80, f"/purge?{query}", "POST",
                       Authorization="Bearer " + (token or base64.b64decode(secret).decode()))


class AnyProxy:
    def test_sharing_purging_and_scaling(self):
        release = self.install("--set", f"origin={self.origin.url}")
        pods = release.settle(3)
        news, shop = paths("news", 10), paths("shop", 10)
        with self.subTest("a sibling hit"):
            self.assert_current(release, pods.values(), news + shop)
            self.assert_fetched_once(news + shop)
        with self.subTest("a burst"):
            self.assertEqual(set(release.fetch_at_once([*pods.values()] * 4, "/slow/1")),
                             {self.origin.page("/slow/1")})
            self.assert_fetched_once(["/slow/1"])
        with self.subTest("a tag purge through the service"):
            self.assertIn(self.purge(release, "tag=shop", "wrong" * 8)[0], (401, 403))
            self.origin.version += 1
            status, body = self.purge(release, "tag=news")
            self.assertEqual((status, [node["confirmed"] for node in json.loads(body)]),
                             (200, [True] * 3))
            self.assert_current(release, pods.values(), news)
            for address in pods.values():
                self.assertEqual(release.fetch(address, shop[0]), (200, f"{shop[0]} 1"))
        with self.subTest("scaling up and down"), release.traffic(itertools.cycle(news)) as seen:
            secret = release.get("secret", "cache")["data"]
            self.origin.fetches.clear()
            release.upgrade("replicas=4")
            self.assert_current(release, release.settle(4).values(), news)
            release.upgrade("replicas=2")
            pods = release.settle(2)
            self.assert_all_served(seen)
            self.assertEqual(self.origin.fetches.total(), 0)
            self.assertEqual(release.get("secret", "cache")["data"], secret)
        first, second = pods
        with self.subTest("a dead peerd"), release.traffic(itertools.cycle(news)) as seen:
            release.kubectl("exec", first, "--container", "peerd", "--", "sh", "-c", KILL_PEERD)
            self.assert_current(release, pods.values(), paths("meanwhile", 5))
            wait_until(lambda: len(seen) > 60, "requests")
            self.assertEqual(release.settle(2), pods)
            self.assert_all_served(seen)
            status = release.get("pod", first)["status"]["initContainerStatuses"][0]
            self.assertEqual(status["restartCount"], 0)
        with self.subTest("a killed pod"):
            held = paths("held", 10)
            self.assert_current(release, [pods[first]], held)
            for container in release.get("pod", first)["status"]["containerStatuses"]:
                command("ctr", "--namespace", "k8s.io", "task", "kill", "--signal", "KILL",
                        container["containerID"].split("/")[-1])
            release.kubectl("delete", "pod", first, "--grace-period=1", "--wait=false")
            self.assert_current(release, [pods[second]], held)
            self.origin.fetches.clear()
            self.assert_current(release, release.settle(2, without={first}).values(), held + news)
            self.assertEqual(self.origin.fetches.total(), 0)

    def test_a_rollout_stays_warm_and_a_new_generation_does_not(self):
        release = self.install("--set", f"origin={self.origin.url},replicas=4,generation=one")
        pods = release.settle(4)
        site = paths("site", 400)
        for path, address in zip(site, itertools.cycle(pods.values())):
            self.assert_current(release, [address], [path])
        # A tenth of the site is asked for meanwhile, and so are new pages.
        asked = itertools.chain.from_iterable(
            (*site[:40], f"/new/{number}") for number in itertools.count())
        with release.traffic(asked) as seen:
            release.kubectl("rollout", "restart", "deployment", "cache")
            pods = release.settle(4, without=pods.keys())
        self.assert_all_served(seen)
        for path, address in zip(site, itertools.cycle(pods.values())):
            self.assert_current(release, [address], [path])
        kept = sum(self.origin.fetches[path] == 1 for path in site) / len(site)
        fetches = self.origin.fetches.total() / len(self.origin.fetches)
        print(f"\n{self.proxy}: {len(seen)} requests during the rollout, none failed; it kept "
              f"{kept:.1%} of the objects, with {fetches:.3f} of the origin fetches of no rollout")
        self.assertGreaterEqual(kept, 0.95)
        self.assertLessEqual(fetches, 1.05)

        self.origin.version += 1
        with release.traffic(itertools.cycle(site[:40])) as seen:
            release.upgrade("generation=two")
            pods = release.settle(4, without=pods.keys())
        self.assertEqual({status for _, (status, _) in seen}, {200})
        self.assert_current(release, pods.values(), site[:100])

    def test_a_configuration_of_ones_own(self):
        own = pathlib.Path("own.conf")
        own.write_text(OWN_NGINX % self.origin.url if self.proxy == "nginx"
                       else OWN_VCL % (NODE, self.origin.server_port))
        release = self.install("--set-file", f"config={own}", "--set", "replicas=2", port=80)
        self.assert_current(release, release.settle(2).values(), paths("own", 5))
        self.assert_fetched_once(paths("own", 5))


class Nginx(AnyProxy, Chart):
    proxy = "nginx"

    def test_a_pod_that_returns_with_its_volume_serves_nothing_purged(self):
        for number in range(2):
            volume = pathlib.Path(f"volume-{number}").resolve()
            volume.mkdir()
            volume.chmod(0o777)
            command("kubectl", "apply", "--filename", "-", stdin=json.dumps({
                "apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": volume.name},
                "spec": {"capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"],
                         "hostPath": {"path": str(volume)}}}))
        release = self.install("--set", f"origin={self.origin.url},replicas=2",
                               "--set", "persistence.enabled=true")
        purged, others = paths("purged", 20), paths("others", 20)
        self.assert_current(release, release.settle(2).values(), purged + others)
        release.upgrade("replicas=1")
        release.settle(1)
        self.origin.version += 1
        self.purge(release, "tag=purged")
        release.upgrade("replicas=2")
        returned = wait_until(lambda: release.ready_pods().get("cache-1"), "the pod to be ready")
        self.assert_current(release, [returned], purged)
        self.assertEqual([release.fetch(returned, path)[1] for path in others],
                         [f"{path} 1" for path in others])


class Varnish(AnyProxy, Chart):
    proxy = "varnish"
