"""A client of a mesh gets what it would from an unpeered proxy. CABDIGEST_SEED picks other runs."""
import os

from lab.core import LabTest
from lab.differential import Differential
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy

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
