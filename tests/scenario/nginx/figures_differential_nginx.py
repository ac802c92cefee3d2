"""A client of a mesh of nginxes gets what it would from an unpeered one."""
from lab.core import LabTest
from lab.differential import Differential, DifferentialTest
from lab.proxies import NginxProxy


class SameAsUnpeered(DifferentialTest):
    def test_by_default(self):
        self.check(NginxProxy())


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
