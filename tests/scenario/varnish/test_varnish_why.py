"""`digestctl why` names each reason for which Varnishes do not share, and its fix cures it."""
import itertools
import json
import re
import urllib.parse

from lab.core import free_port, wait_until
from lab.network import isolate
from lab.recommended import as_set_up
from lab.varnish.mesh import SharedMeshTest
from lab.varnish.tap import Tap

setUpModule = isolate

VCL = """
sub vcl_recv {
    if (req.url ~ "^/label/") { return (vcl(inner)); }
    if (req.url ~ "^/checked/") { unset req.http.Authorization; }
    if (req.method == "TAG") { peerd.purge(tag, "tag"); return (synth(200)); }
    if (req.http.Authorization) { return (hash); }
}
sub vcl_hash { if (req.http.Device && req.url !~ "Vary") { hash_data(req.http.Device); } }
sub vcl_backend_fetch { if (bereq.url ~ "^/error/") { return (error(502)); } }
sub vcl_backend_error { set beresp.ttl = 1h; return (deliver); }
"""
INNER_VCL = """
sub vcl_recv { return (hash); }
sub vcl_backend_response { set beresp.ttl = 1h; return (deliver); }
"""
REWRITE = 'if (URL ~ "^/esi/") { set URL = regsub(URL, "^/esi/", "/esi/v2/"); }'
FAULTY = "sub vcl_backend_fetch { %s }" % REWRITE.replace("URL", "bereq.url")
CURED = """
sub vcl_recv {
    %s
    if (req.http.Host == "no host") { set req.http.Host = "site.test"; }
}
""" % REWRITE.replace("URL", "req.url")
RELATIVE = "html=" + urllib.parse.quote('<p><esi:include src="near"/>', safe="")
KEY = {"Authorization": "Basic eDp5"}


class Why(SharedMeshTest):
    @classmethod
    def setUpClass(cls):
        mesh = cls.make_mesh(2, "--varnish-sibling-timeout", 0.5)
        cls.a, cls.b = mesh.nodes
        cls.site_vcl, cls.serials = cls.a.vcl, itertools.count()
        cls.tap = Tap(mesh.lab, cls.a)
        for node in mesh.nodes:
            as_set_up(node, purge_siblings=None)
        cls.b.peerd.flags += ["-c", cls.b.dir / "peerd.conf"]
        (cls.b.dir / "peerd.conf").write_text(f"sibling = {cls.a.sibling_spec()}\n")
        cls.a.follow(cls.b)
        for node in mesh.nodes:
            node.peerd.start()
            node.start()
        cls.load(FAULTY, peered_label=False)
        mesh.wait_for_members()

    @classmethod
    def load(cls, vcl, peered_label):
        for node in cls.nodes:
            node.vcl, node.peering = INNER_VCL, peered_label
            node.admin("vcl.load", name := f"inner{next(cls.serials)}", node.write_vcl())
            node.admin("vcl.label", "inner", name)
            node.vcl, node.peering = vcl + cls.site_vcl + VCL, True
            node.reload()

    def set_proxy(self, address):
        (self.b.dir / "peerd.conf").write_text(
            f"sibling = {self.a.name}={self.a.peerd.url},proxy={address}\n")
        self.b.peerd.ctl("reload")
        self.mesh.wait_for_members()

    def restore_proxy(self):
        self.set_proxy(f"{self.tap.host}:{self.tap.port}")

    def visit(self, target, headers=None, between=None):
        """Asks A and then B for a new page. Gives its URL, and whether it was fetched only once."""
        directory, _, query = target.partition("?")
        path = f"{directory}{next(self.serials)}?{query}"
        self.a.get_apart(self.mesh.url(path), headers)
        if between:
            between(path)
        fetches = self.origin.total()
        self.b.get_apart(self.mesh.url(path), headers)
        return self.mesh.url(path), self.origin.total() == fetches

    def assert_reason(self, reason, *visit, **options):
        """A sibling that an earlier case made fail may be left out for a while, so it tries on."""
        def names_it():
            url, _ = self.visit(*visit, **options)
            for node in self.nodes:  # each sends its events in order
                marker = self.mesh.url(f"/marker/{next(self.serials)}")
                node.get_apart(marker)
                wait_until(lambda: self.why(marker)["reason"] not in ("not_cached", "fetching"),
                           "the events")
            return self.why(url)["reason"] == reason
        wait_until(names_it, f"why to say {reason}")

    def why(self, url):
        return json.loads(self.b.peerd.ctl("why", "--json", url).stdout)

    def assert_shared(self, *visit):
        wait_until(lambda: self.visit(*visit)[1], f"{visit} to be shared")

    def test_reasons_in_the_vcl(self):
        cases = {"status": ["/label/?status=404"], "set_cookie": ["/label/?Set-Cookie=a"],
                 "private": ["/label/?cc=private"], "authorization": ["/label/", KEY],
                 "esi": [f"/esi/?{RELATIVE}"], "url": ["/", {"Host": "no host"}]}
        for reason, visit in cases.items():
            self.assert_reason(reason, *visit)
        self.assert_reason("status", "/error/")
        self.load(CURED, peered_label=True)
        for visit in cases.values():
            self.assert_shared(*visit)

        self.b.vcl += "sub vcl_backend_response { set beresp.http.Edited = true; }"
        self.b.reload()
        self.assert_reason("other_vcl", "/")
        wait_until(lambda: re.search("FAULT.*VCL", self.b.peerd.ctl("doctor", expect=None).stdout),
                   "doctor to compare the VCLs")
        self.b.vcl = self.a.vcl
        self.b.reload()
        self.assert_shared("/")

    def test_reasons_in_varnishds_parameters(self):
        many = {f"Header-{i}": "1" for i in range(52)}
        self.b.admin("param.set", "max_retries", 0)
        self.assert_reason("no_retries", "/")
        self.b.admin("param.set", "max_retries", 1)
        self.assert_reason("header_limit", "/", many)
        self.b.admin("param.set", "http_max_hdr", 96)
        self.assert_shared("/", many)

    def test_reasons_that_are_as_they_should_be(self):
        self.assert_reason("not_held", "/", between=lambda path: self.mesh.ban(
            self.a, f"req.url == {path}"))
        self.assert_reason("banned", "/", between=lambda path: self.mesh.ban(
            self.b, f"req.url == {path}"))
        self.assert_reason("purged", "/?Xkey=tag", between=lambda _: self.b.get_apart(
            self.mesh.url("/"), method="TAG"))

    def test_a_copy_from_before_the_recorded_bans(self):
        def ban(names):
            """Over 8 MiB of them."""
            for name in names:
                self.mesh.ban(self.b, f"obj.http.Absent == {name}{'x' * 7500}")
        self.assert_shared("/", None, lambda _: ban([0] * 1200))
        self.assert_reason("older_than_bans", "/", between=lambda _: ban(range(1200)))

    def test_reasons_with_another_kind_of_proxy(self):
        """At its clients' port, A answers as nginx or Squid would."""
        self.addCleanup(self.restore_proxy)
        self.set_proxy(f"{self.a.host}:{self.a.port}")
        self.assert_reason("credentials", "/", KEY)
        self.assert_shared("/checked/", KEY)
        self.assert_reason("custom_hash", "/", {"Device": "tv"})
        self.assert_shared("/?Vary=Device", {"Device": "tv"},
                           lambda path: self.a.get_apart(self.mesh.url(path)))
        self.assert_reason("variant", "/?Content-Encoding=br")
        self.assert_reason("unfit", "/?status=404")
        self.restore_proxy()
        self.assert_shared("/?status=404")

    def test_reasons_on_the_link(self):
        self.addCleanup(self.restore_proxy)
        self.set_proxy(f"{self.a.host}:{free_port(self.a.host)}")
        self.assert_reason("connection", "/")
        self.set_proxy("nowhere.invalid:80")
        self.b.reload()  # until then, the last known address holds
        self.assert_reason("unresolved", "/")
        self.restore_proxy()
        for reason, bytes_per_s in ("slow", 20000), ("timeout", 100):
            self.assert_reason(reason, "/?size=300000",
                               between=lambda path: self.tap.rates.update({path: bytes_per_s}))
        self.assert_shared("/?size=300000")
