"""A client of a mesh gets what it would from an unpeered proxy. CABDIGEST_SEED picks other runs."""
import concurrent.futures
import os
import random
import threading

from lab.core import LabTest
from lab.differential import Differential
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy
from lab.varied import make_case

SEED = int(os.environ.get("CABDIGEST_SEED", 1))


class SameAsUnpeered(LabTest):
    def check(self, proxy, siblings=None):
        test = Differential(self.lab, proxy, siblings, SEED)
        found = test.run()
        print(f"# {self.id()}, seed {SEED}: {dict(test.counts)}")
        self.assertFalse(len(found), "\n".join(["these differ:", *found[:40]]))
        self.assertGreater(test.counts["shared"], 2 * test.counts["rounds"], "too little is shared")

    def test_nginx(self):
        self.check(NginxProxy())

    def test_squid(self):
        self.check(SquidProxy())

    def test_varnish(self):
        self.check(VarnishProxy())

    def test_squid_with_leases(self):
        self.check(SquidProxy("--collapse", 2, "--keep", "hot", "--purge-siblings"))

    def test_varnish_with_leases(self):
        self.check(VarnishProxy("--collapse", 2, "--keep", "hot", "--purge-siblings"))


class UnknownLength(LabTest):
    def test_only_a_streamed_miss_lacks_what_needs_the_length(self):
        test = Differential(self.lab, VarnishProxy("--collapse", 2, "--keep", "hot"))
        rng = random.Random(1)
        head, suffix = (make_case(rng, "0", "gzip", "head"),
                        make_case(rng, "0", "chunked", "suffix"))
        self.assertNotIn("content-length", test.ask_streamed(head, head.request).headers)
        self.assertEqual(test.ask_streamed(suffix, suffix.request).status, 200)

        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            test.warm(test.siblings[0], [head, suffix], pool)
        self.assertEqual(test.ask(test.asker, head, head.request).headers["content-length"],
                         [str(head.size)])
        self.assertEqual(test.ask(test.asker, suffix, suffix.request).status, 206)
        self.assertEqual([test.origin.fetches[case.path] for case in (head, suffix)], [1, 1])

        cold = make_case(rng, "1", "gzip", "head")
        hits = {request: answers[1:] for request, answers in test.expect(cold).items()}
        test.origin.holds[cold.path] = threading.Event()
        self.assertEqual(test.compare("none", cold, hits)["compared with a streamed miss"], 1)
        self.assertFalse(test.found)


class Planted(LabTest):
    def test_a_changed_status_header_or_body_is_found(self):
        test = Differential(self.lab, NginxProxy())
        warm = test.warm

        def warm_and_damage(holder, cases, pool):
            warm(holder, cases, pool)
            for file in holder.files():
                stored = file.read_bytes().replace(b"Age: 3000", b"Agx: 3000")
                stored = stored.replace(b'ETag: "v1"', b'ETag: "v2"')
                with open(file, "r+b") as out:
                    out.write(stored[:-1] + b"!" if b"/chunked/" in stored else stored)
        test.warm = warm_and_damage
        found = "\n".join(test.run(3 * ["none"]))
        for what in ("status 200, not ['304']", "age: None", "etag: ['\"v2\"']", "another body"):
            self.assertIn(what, found)
