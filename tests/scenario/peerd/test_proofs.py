"""What peerd tells a module of who may read an object. A proof is checked as protocol.md says."""
import hashlib
import re
import struct

from lab.core import LabTest, wait_until
from lab.leases import Node, join, sibling_flag
from lab.peerd import Peerd
from lab.tls import Authority

URL = "http://example.test/object"
OLD, NEW = "old secret, long enough to pass\n", "new secret, long enough to pass\n"
MASK = 2 ** 64 - 1


def siphash128(key, message):
    k0, k1 = struct.unpack("<2Q", key)
    v = [k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d ^ 0xee,
         k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573]

    def mix(rounds):
        for a, b, bits in [(0, 1, 13), (2, 3, 16), (0, 0, 32),
                           (0, 3, 21), (2, 1, 17), (2, 2, 32)] * rounds:
            rotated = (v[b] << bits | v[b] >> 64 - bits) & MASK
            if a != b:
                v[a] = v[a] + v[b] & MASK
            v[b] = rotated ^ (v[a] if a != b else 0)
        return struct.pack("<Q", v[0] ^ v[1] ^ v[2] ^ v[3])
    for word in (*struct.unpack(f"<{len(message) // 8}Q", message), len(message) << 56):
        v[3] ^= word
        mix(2)
        v[0] ^= word
    v[2] ^= 0xee
    first = mix(4)
    v[1] ^= 0xdd
    return (first + mix(4)).hex()


def directory(node):
    return dict(field.split("=", 1) for field in node.query("siblings").split()[3:])


def accepts(node, proof, url):
    expiry, *macs = proof.split(".")
    message = struct.pack("<Q", int(expiry, 16)) + hashlib.md5(b"\1" + url.encode()).digest()
    fields = directory(node)
    return 0 < int(expiry, 16) - int(fields["clock"]) <= 30000 and any(
        siphash128(bytes.fromhex(key), message) in macs for key in fields["keys"].split(","))


def offer(node):
    """The proxy, its features, the proof and any TLS name of the first sibling that has the URL."""
    return node.whole_answer(node.start(URL)).split()[2].split(";")[1:]


class Proofs(LabTest):
    def peerd(self, name, secret=OLD):
        peerd = Peerd(self.lab, name, "--collapse=5")
        (peerd.dir / "secret").touch(0o600)
        (peerd.dir / "secret").write_text(secret)
        peerd.flags += ["--secret-file", peerd.dir / "secret"]
        return peerd

    def start(self, names):
        nodes = [node.greet() for node in join([self.peerd(name) for name in names])]
        nodes[0].store(URL)
        nodes[1].peerd.wait_to_know("a", [URL])
        return nodes

    def test_one_is_for_one_object_at_one_sibling_and_only_a_module_gets_it(self):
        a, b, c = self.start("abc")
        proof = offer(b)[2]
        self.assertEqual([accepts(a, proof, URL), accepts(a, proof, URL + "2"),
                          accepts(c, proof, URL)], [True, False, False])
        plain = Node(b.peerd).connect()
        self.assertEqual((offer(plain), directory(plain)), ([], {}))

    def test_each_step_of_a_rotation_keeps_them_good(self):
        a, b = self.start("ab")
        first = offer(b)[2]
        for node, secret in [(a, OLD + NEW), (b, OLD + NEW), (b, NEW), (a, NEW)]:
            (node.peerd.dir / "secret").write_text(secret)
            node.peerd.ctl("reload")
            self.assertTrue(accepts(a, offer(b)[2], URL), (node.name, secret))
        self.assertFalse(accepts(a, first, URL))

    def test_an_address_admits_only_a_released_proxy_whose_peerd_has_the_secret(self):
        a, b, stranger = self.peerd("a"), self.peerd("b"), self.peerd("stranger", NEW)
        node = Node(a.start(sibling_flag(b), sibling_flag(stranger))).connect().greet()
        old, outsider = (Node(other.start(sibling_flag(a))).connect() for other in (b, stranger))
        wait_until(lambda: a.sibling("b")["member"], "b to be a member")
        self.assertEqual(directory(node)["unproved"], "-")
        for proxy in (old, outsider):
            proxy.query(f"locate {URL}")
        wait_until(lambda: b.host in directory(node)["unproved"].split(","), "b to be admitted")
        self.assertNotIn(stranger.host, directory(node)["unproved"].split(","))
        self.assertEqual(re.findall(r"can send from (\S+)", node.query("diagnose")), [b.host])
        old.greet()
        wait_until(lambda: directory(node)["unproved"] == "-", "b's upgrade to end that")
        self.assertNotIn("sends no proofs", node.query("diagnose"))

    def test_an_offer_says_whether_to_use_tls_and_doctor_says_where_it_is_not_used(self):
        authority = Authority(self.lab, "ca")
        peerds = [self.peerd(name) for name in "ab"]
        for peerd in peerds:
            peerd.flags += [*authority.issue(peerd.name, peerd.host),
                            "--tls-ca", authority.dir / "ca.pem"]
            peerd.url = peerd.url.replace("http:", "https:")
        a, b = join(peerds)
        a.greet("proofs,tls").store(URL)
        b.greet("proofs", "varnish").peerd.wait_to_know("a", [URL])
        wait_until(lambda: offer(b)[3:] == [a.peerd.host], "the name on a's certificate")
        self.assertEqual(["in the clear" in node.query("diagnose") for node in (a, b)],
                         [False, True])
