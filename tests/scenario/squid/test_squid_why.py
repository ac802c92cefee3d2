"""Each reason that Squid leaves an object unshared is named by `why`, and its fix cures it."""
import json

from lab.core import LabTest, free_port, wait_until
from lab.mesh import claim
from lab.recommended import as_set_up
from lab.squid.origin import HeaderOrigin
from lab.squid.site import Site


def why(peerd, url):
    return json.loads(peerd.ctl("why", "--json", url, expect=None).stdout)


class Why(LabTest):
    def setUp(self):
        super().setUp()
        self.origin = HeaderOrigin(self.lab)
        self.site = Site(self.lab, self.origin, "peerd", adjust=as_set_up, store="memory", extra="""
            logformat notes %>ru %Sh %{peerd_notes_}note
            access_log stdio:notes.log logformat=notes
            reply_header_add Cache-Status "peerd; hit" peerd_from_sibling
            """)
        self.a, self.b = self.site.squids
        self.site.wait_for_leases()

    def rewrite(self, squid, old, new):
        """Spoils its generated lines."""
        self.assertIn(old, lines := squid.read("peerd.conf"))
        (squid.dir / "peerd.conf").write_text(lines.replace(old, new))
        squid.reconfigure()
        self.b.probe_peers(1)
        self.spoilt = squid

    def not_asked(self, path):
        self.site.cost(self.b, self.site.warm([path]), {"Authorization": "Basic eA=="})

    def false_hit(self, path):
        claim(self.a, self.b, [self.origin.url + path])
        self.site.cost(self.b, [path])

    def variant(self, path):
        self.site.cost(self.b, self.site.warm([path], {"Shop": "1"}), {"Shop": "2"})

    def stale(self, path):
        self.site.cost(self.b, [path])

    def refused(self, path):
        self.rewrite(self.a, "http_access allow peerd_asking peerd_admit\n", "")
        self.site.cost(self.b, self.site.warm([path]))

    def icp_timeout(self, path):
        self.rewrite(self.b, f" {self.a.icp_port} name=", f" {free_port(self.a.host)} name=")
        self.site.cost(self.b, self.site.warm([path]))

    def test_each_reason(self):
        for reason, headers, note, fix in (
                ("not_asked", {}, "not_asked", None), ("false_hit", {}, "false_hit", None),
                ("variant", {"Vary": "Shop"}, "refused", None),
                ("stale", {"Cache_Control": "no-cache"}, "", None),
                ("refused", {}, "refused", "its own generated configuration"),
                ("icp_timeout", {}, "TIMEOUT_HIER_DIRECT false_hit", "icp=")):
            with self.subTest(reason):
                url = self.origin.url + (path := self.origin.path(reason, **headers))
                getattr(self, reason)(path)
                self.site.catch_up(self.b)
                answer = why(self.b.peerd, url)
                self.assertEqual(answer["reason"], reason, answer)
                self.assertIn(note, wait_until(lambda: next(
                    (line for line in self.b.read("notes.log").splitlines() if url in line), None),
                    "its line"))
                if fix:
                    self.assertIn(fix, answer["fix"])
                    self.spoilt.configure()
                    self.spoilt.reconfigure()
                    self.b.probe_peers(1)
                self.assertEqual(self.site.cost(self.b, self.site.warm([f"/after/{reason}"])), 0)
                self.assertIn("peerd; hit", self.b.response.headers.get_all("Cache-Status"))
