"""The lines for squid.conf, before Squid's own checker and in sites that are not like the lab's."""
import http.client
import json
import pathlib
import re
import subprocess

from lab.core import LabTest, free_port, wait_until
from lab.peerd import Peerd
from lab.servers import Origin, Scripted
from lab.squid import CONFINEMENT, Squid, start_mesh

STOCK_CONF = pathlib.Path("/etc/squid/squid.conf")


class Config(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = Origin(self.lab)

    def check(self, squid):
        squid.configure()
        done = subprocess.run([squid.binary, "-k", "parse", "-f", squid.dir / "squid.conf"],
                              capture_output=True, text=True)
        self.assertEqual((done.returncode, re.findall(".*(?:WARNING|ERROR|FATAL).*", done.stderr)),
                         (0, []))
        return squid.read("peerd.conf")

    def test_siblings_that_share_a_host_or_have_no_address_do_not_stop_squid(self):
        host = self.lab.new_host()
        # No resolver sends a query for a name with an empty label.
        nameless = ["--sibling", f"gone=http://{host}:9,proxy=no..such:9"]
        twins = [flag for n in (1, 2) for flag in
                 ("--sibling", f"twin{n}=http://{host}:9,proxy={host}:{n},icp={n}")]
        for name, flags in ("A", nameless), ("B", nameless + twins), ("C", []):
            squid = Squid(self.lab, name, *flags, store="memory")
            squid.peerd.start()
            self.assertEqual("no..such has no address" in self.check(squid), bool(flags))

    def test_the_stock_configuration_keeps_its_access_log(self):
        if not STOCK_CONF.exists():
            self.skipTest(f"there is no {STOCK_CONF}")
        b = Squid(self.lab, "B", "--squid-icp-timeout", 500, store="memory")
        a = Squid(self.lab, "A", "--budget", 100, store="memory")
        own = re.compile(r"(?m)^(include|http_port|coredump_dir|cache_dir|access_log|workers) .*")
        lines = {"include": f"include {a.dir}/peerd*.conf",
                 "http_port": f"http_port {a.host}:{a.port}"}
        a.config = own.sub(lambda line: lines.get(line[1], ""), STOCK_CONF.read_text())
        a.config = a.config.replace("http_access deny to_localhost", "")  # the origin is there
        a.config += CONFINEMENT.format(**vars(a))
        start_mesh([a, b])
        self.assertEqual(self.check(a).count("access_log daemon:"), 1, "ours is not the site's")

        url = self.origin.url + "/a"
        a.get(url)
        b.peerd.wait_to_know("A", [url])
        self.assertEqual((b.get(url)[0], self.origin.total()), (200, 1))
        wait_until(lambda: f"GET {url}" in a.read("access.log"), "a line in the default log")
        findings = json.loads(a.peerd.ctl("doctor", "--json", expect=None).stdout)
        self.assertEqual([f["cure"] for f in findings if f["check"] == "Squid's configuration"],
                         [None])

    def test_the_sites_own_access_log_is_not_doubled_or_taken_over(self):
        squid = Squid(self.lab, "A", store="memory")
        squid.configure()
        squid.peerd.start()
        self.assertNotIn("daemon:", self.check(squid))
        squid.peerd.stop()
        squid.peerd.start("--squid-access-log", squid.dir / "access.log")
        self.assertIn("a file of its own", squid.peerd.ctl("config", "squid", expect=1).stderr)

    def test_a_parent_still_gets_all_that_no_sibling_has(self):
        parent = Scripted(self.lab, b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nfrom the parent")
        a = Squid(self.lab, "A", "--budget", 100, store="memory")
        b = Squid(self.lab, "B", "--squid-icp-timeout", 500, store="memory", extra=f"""
            cache_peer {parent.host} parent {parent.port} 0 no-query no-digest no-netdb-exchange
            acl near urlpath_regex ^/near
            always_direct allow near
            never_direct allow all""")
        start_mesh([a, b])
        shared, false, other, near = (f"{self.origin.url}/{n}" for n in ("s", "f", "o", "near"))
        a.get(shared)
        wait_until(lambda: a.peerd.status()["feeds"]["squid"]["stores"]["started"], "the resync")
        a.peerd.cache([false])
        b.peerd.wait_to_know("A", [shared, false])
        self.assertEqual([b.get(url)[1] for url in (shared, false, other, near)],
                         [self.origin.body("/s"), b"from the parent", b"from the parent",
                          self.origin.body("/near")])
        b.peerd.kill()
        self.assertEqual(b.get(other + "2")[1], b"from the parent")
        self.assertEqual(self.origin.total(), 2)

    def test_a_sibling_that_says_hit_and_then_fails_costs_one_fetch(self):
        proxy = Scripted(self.lab)
        other = Peerd(self.lab, "N", "--budget", 100)
        icp_port = free_port(proxy.host)
        squid = Squid(self.lab, "A", "--squid-icp-timeout", 500, "--sibling",
                      f"N={other.url},proxy={proxy.host}:{proxy.port},icp={icp_port}",
                      store="memory", extra="read_timeout 2 seconds")
        other.start("--icp-listen", f"{proxy.host}:{icp_port}", "--sibling", squid.sibling_spec())
        start_mesh([squid])
        head = (b"HTTP/1.1 %d X\r\nConnection: close\r\n"
                b"X-Accel-Expires: 9\r\nContent-Length: 2\r\n\r\n")
        failures = [head % status + b"no" for status in (403, 500, 502, 503, 504)]
        failures += [b"", b"HTTP/1.1 200 OK\r\nContent-Le"]
        urls = [f"{self.origin.url}/{i}" for i in range(len(failures) + 3)]
        other.cache(urls)
        squid.peerd.wait_to_know("N", urls)

        proxy.response = head % 200 + b"ok"
        self.assertEqual(squid.get(urls[-1]), (200, b"ok"))
        self.assertIsNone(squid.response.headers["X-Accel-Expires"])
        for i, proxy.response in enumerate(failures):
            self.assertEqual(squid.get(urls[i]), (200, self.origin.body(f"/{i}")), proxy.response)
            self.assertTrue(any(f"GET {urls[i]} " in request for request in proxy.requests))
        self.assertEqual(self.origin.total(), len(failures))

        # What Squid cannot hide: the client must learn that a body was cut short...
        proxy.response = head % 200 + b"o"
        self.assertRaises(http.client.IncompleteRead, squid.get, urls[-2])
        squid.hang_up()
        self.assertFalse(squid.has(urls[-2]))
        # ...and it waits for the site's read_timeout if the sibling freezes after its HIT.
        proxy.shutdown()
        self.assertEqual(squid.get(urls[-3]), (200, self.origin.body(f"/{len(failures)}")))

    def test_sampled_hits_count_for_the_rest_and_nothing_else_is_skipped(self):
        squid = Squid(self.lab, "A", "--squid-hit-sample", 4, store="memory")
        start_mesh([squid])
        urls = [f"{self.origin.url}/{i}" for i in range(20)]
        for url in urls * 21:
            squid.get(url)
        for url in urls:
            squid.get(url, method="PURGE")
        wait_until(lambda: squid.peerd.status()["purges"] >= 20, "every purge")
        logged = squid.read("requests.log").count("TCP_MEM_HIT")
        self.assertTrue(50 < logged < 150, logged)
        self.assertEqual(squid.peerd.status()["requests"], 20 + 4 * logged)

    def test_the_doctor_notices_keys_that_are_not_made_of_urls(self):
        rewriter = self.lab.dir / "rewrite"
        rewriter.write_text('#!/bin/sh\nwhile read -r u _; do echo "OK rewrite-url=$u/x"; done\n')
        rewriter.chmod(0o755)
        squid = Squid(self.lab, "A", extra=f"url_rewrite_program {rewriter}\n"
                                           "url_rewrite_access deny manager")
        start_mesh([squid])
        for i in range(12):
            squid.get(f"{self.origin.url}/{i}")

        def cures():
            findings = json.loads(squid.peerd.ctl("doctor", "--json", expect=1).stdout)
            return [f["cure"] for f in findings if f["check"] == "Squid's keys" and not f["ok"]]
        self.assertIn("url_rewrite_access", wait_until(cures, "the finding")[0])
