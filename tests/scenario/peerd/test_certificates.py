"""TLS as it goes wrong and is renewed: each failure has its own fix."""
import json

from lab.core import LabTest, free_port, run, wait_until
from lab.peerd import Peerd
from lab.tls import Authority

URLS = [f"http://example.test/{i}" for i in range(20)]


def https(peerd):
    return peerd.url.replace("http:", "https:")


def findings(peerd, check):
    return [f for f in json.loads(peerd.ctl("doctor", "--json", expect=None).stdout)
            if f["check"] == check]


class Certificates(LabTest):
    def setUp(self):
        super().setUp()
        self.ours = Authority(self.lab, "ours")

    def node(self, name, *flags, authority=None, address=None, **options):
        peerd = Peerd(self.lab, name, "--budget", 100, *self.ours.trust)
        issued = (authority or self.ours).issue(name, address or peerd.host, **options)
        return peerd.start(*issued, *flags)

    def test_each_failure_has_its_own_fix(self):
        theirs = Authority(self.lab, "theirs")
        good = Peerd(self.lab, "good", *self.ours.trust)
        plain_port = free_port(good.host)
        good.start(*self.ours.issue("good", good.host),
                   "--plain-listen", f"{good.host}:{plain_port}")
        old, early = self.node("old", days=(-9, -1)), self.node("early", days=(1, 9))
        stranger = self.node("stranger", authority=theirs)
        siblings = {
            "renew that sibling's": https(old),
            "dated in the future": https(early),
            "in this node's tls-ca": https(stranger),
            "subjectAltName": https(self.node("misnamed", address="192.0.2.1")),
            "write http://": f"https://{good.host}:{plain_port}",
            "serves TLS, write https://": good.url,
            "not its plain-listen": f"http://{good.host}:{plain_port}",
        }
        reader = self.node("reader", *(f"--sibling=s{i}={url},proxy={good.host}:9"
                                       for i, url in enumerate(siblings.values())))
        cases = [(reader, f"s{i}", fix) for i, fix in enumerate(siblings)]
        follow = f"--sibling=s={https(good)},proxy={good.host}:9"
        cases += [
            (self.node("a", follow, days=(-9, -1)), "s", "renew this node's"),
            (self.node("b", follow, days=(1, 9)), "s", "that sibling's clock"),
            (self.node("c", follow, authority=theirs), "s", "to its tls-ca"),
            (Peerd(self.lab, "d").start(follow, *self.ours.trust), "s", "give this node tls-cert"),
        ]
        for peerd, name, fix in cases:
            with self.subTest(fix):
                wait_until(lambda: peerd.sibling(name)["error"], "the failure")
                self.assertIn(fix, findings(peerd, f"sibling {name}")[0]["cure"],
                              peerd.sibling(name)["error"])

    def test_expiry_is_announced_and_a_reload_takes_the_renewal(self):
        a = self.node("A", days=(-90, -1))
        b = self.node("B", f"--sibling=A={https(a)},proxy={a.host}:9")
        self.assertRegex(a.log(), "tls-cert .* expired on")
        self.assertFalse(findings(a, "certificate")[0]["ok"])
        wait_until(lambda: "expired" in (b.sibling("A")["error"] or ""), "B's refusal")

        for i, (days, advised) in enumerate((((-80, 10), True), ((-1, 6), False))):
            flags = self.ours.issue("A", a.host, days)
            self.assertEqual("expires on" in run("peerd", "--check", *flags).stderr, advised)
            a.ctl("reload")
            finding, = findings(a, "certificate")
            self.assertEqual((finding["ok"], bool(finding["cure"])), (True, advised))
            a.cache(URLS[10 * i:10 * i + 10])
            b.wait_to_know("A", URLS[:10 * i + 10])

        (self.ours.dir / "A.pem").write_text("half written")
        self.assertIn("cannot be used", a.ctl("reload", expect=1).stderr)
        self.node("C", "--sibling", f"A={https(a)}").wait_to_know("A", URLS)

    def test_a_reload_takes_a_new_authority_in_both_roles(self):
        a = self.node("A")
        b = self.node("B", "--sibling", f"A={https(a)}")
        b.wait_for_siblings()
        new = Authority(self.lab, "new")
        (self.ours.dir / "ca.pem").write_text((new.dir / "ca.pem").read_text())
        for peerd in (a, b):
            new.issue(peerd.name, peerd.host, directory=self.ours.dir)
            peerd.ctl("reload")
        a.cache(URLS)
        b.wait_to_know("A", URLS)
