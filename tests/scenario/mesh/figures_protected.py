"""Who gets a protected object, at each kind of proxy, with setup's settings."""
import base64
import contextlib
import http.client
import itertools
import os
import re
import socket
import sys
import unittest

from lab.core import Lab, shell, wait_until
from lab.mesh import PolicyOrigin, learn
from lab.network import isolate
from lab.nginx.module import ModuleNginx
from lab.peerd import Peerd
from lab.recommended import as_set_up, secret_file
from lab.squid import Squid, start_mesh
from lab.varnish import Varnish

setUpModule = isolate

ETH_P_IP = 0x0800
CONTROL_ADDRESS = "127.31.29.1"
MEMBER = {"X-Member": "yes",
          "Proxy-Authorization": "Basic " + base64.b64encode(b"member:yes").decode()}
IF_CACHED = {"Cache-Control": "only-if-cached"}
DISGUISES = [{}, {"X-Peerd-Asker": "squid,stores"}, {"X-Peerd-Asker": "nginx", "Peerd-Stale": "1"},
             {"Peerd-Proof": ""}, {"Peerd-Proof": "."}, {"Peerd-Proof": "0" * 32},
             {"Peerd-Proof": "f" * 12 + "." + "0" * 32}]

# Each site keeps /private for its members, and passes /relay/NAME/PATH on to a node's port for
# siblings, as a careless one might. Squid does that for anyone, by its nature.
PASSWORDS = """#!/bin/sh
while read -r line; do [ "$line" = "member yes" ] && echo OK || echo ERR; done
"""
SQUID_SITE = """
auth_param basic program {lab.dir}/passwords
auth_param basic children 1
acl members proxy_auth REQUIRED
acl private urlpath_regex ^/private
acl own_port localport {squid.port}
acl origin port {origin.port}
http_access deny own_port origin private !members
"""
NGINX_SITE = """
    location = /member { internal; if ($http_x_member != yes) { return 403; } return 204; }
    location /private { if ($http_x_member != yes) { return 403; } proxy_pass ORIGIN; }
    location /private/auth { auth_request /member; proxy_pass ORIGIN; }
"""
NGINX_RELAY = """
    location /relay/{0.name}/ {{ proxy_cache off; proxy_pass http://{0.host}:{0.sibling_port}/; }}
"""
VARNISH_SITE = """
sub vcl_recv {
    if (req.url ~ "^/private" && req.http.X-Member != "yes") { return (synth(403)); }
}
"""
VARNISH_RELAY = """
backend {0.name} {{ .host = "{0.host}"; .port = "{0.sibling_port}"; }}
sub vcl_recv {{
    if (req.url ~ "^/relay/{0.name}/") {{
        set req.url = regsub(req.url, "^/relay/[^/]*", "");
        set req.backend_hint = {0.name};
        return (pass);
    }}
}}
"""

GREETER = """
import socket, sys
link = socket.socket(socket.AF_UNIX)
if link.connect_ex(sys.argv[1]) == 0:
    link.sendall(f"hello nginx 0 proofs\\nsiblings\\nacquire 1 {sys.argv[2]}\\n".encode())
    for line in link.makefile():
        print(line, end="")
        if line.startswith(("@1 origin", "@1 sibling")):
            break
"""


def exchange(address, source, target, headers, tunnel=None):
    """The body, which is empty if the connection is refused or reset."""
    link = http.client.HTTPConnection(*address, timeout=30, source_address=(source, 0))
    if tunnel:
        link.set_tunnel(*tunnel)
    with contextlib.closing(link), contextlib.suppress(ConnectionError, http.client.HTTPException):
        try:
            link.request("GET", target, headers=headers)
        except OSError as error:
            if "Tunnel" not in str(error):
                raise
            return b""
        return link.getresponse().read()
    return b""


def greet(peerd, greeting, line, reply):
    """Sends a line as the node's proxy would. Returns the first reply that matches."""
    with peerd.connect() as link, link.makefile() as replies:
        link.sendall(f"hello {greeting}\n{line}\n".encode())
        return next(filter(None, (re.search(reply, text) for text in replies)))


def is_anonymous(holder, asker):
    """Varnish puts another kind's request through the site's VCL, and nginx sends no X-Member."""
    return isinstance(holder, Varnish) and isinstance(asker, ModuleNginx)


def credential_of(node):
    return greet(node.peerd, f"{node.name[:-1]} 0 proofs", "siblings", r"credentials=(\w+)")[1]


class Protected(unittest.TestCase):
    """Two nodes of each kind, and one whose peerd has another secret."""

    numbers = itertools.count()

    @classmethod
    def setUpClass(cls):
        cls.lab = lab = Lab()
        cls.addClassCleanup(lab.close)
        cls.origin = origin = PolicyOrigin(lab)
        (lab.dir / "passwords").write_text(PASSWORDS)
        (lab.dir / "passwords").chmod(0o755)
        cls.nodes = [node for n in "12" for node in (
            Squid(lab, "squid" + n, "--squid-icp-timeout", 2000, store="memory"),
            ModuleNginx(lab, "nginx" + n, origin=origin, lines=NGINX_SITE + "RELAYS"),
            Varnish(lab, "varnish" + n, origin, vcl=VARNISH_SITE))]
        cls.holders, cls.askers = cls.nodes[:3], cls.nodes[3:]
        cls.stranger, cls.impostor = lab.new_host(), Peerd(lab, "impostor")
        for node in cls.nodes:
            as_set_up(node)
            cls.protect(node)
            node.peerd.flags += ["--sibling", f"impostor={cls.impostor.url}"]
            cls.impostor.flags += ["--sibling", node.sibling_spec()]
        (lab.dir / "wrong.secret").touch(0o600)
        (lab.dir / "wrong.secret").write_text(os.urandom(32).hex() + "\n")
        cls.impostor.start("--secret-file", lab.dir / "wrong.secret", "--collapse", 5)
        start_mesh(cls.nodes, wait=False)
        cls.wait_for_mesh()

    @classmethod
    def wait_for_mesh(cls):
        for node in cls.nodes:
            wait_until(lambda: node.peerd.status()["lease_members"] == 5, "the channels", 60)
            if isinstance(node, Squid):
                wait_until(lambda: node.feed_status()["peers"]["up"] == 5, "Squid's peers", 60)

    @classmethod
    def protect(cls, node):
        if isinstance(node, Squid):
            lines = SQUID_SITE.format(lab=cls.lab, squid=node, origin=cls.origin)
            node.config = node.config.replace("acl PURGE", lines + "acl PURGE")
        elif isinstance(node, Varnish):
            node.vcl = "".join(map(VARNISH_RELAY.format, cls.holders)) + node.vcl
        else:
            node.config = node.config.replace("RELAYS",
                                              "".join(map(NGINX_RELAY.format, cls.holders)))

    def cache_at(self, holder, folder="/private"):
        path = f"{folder}/{next(self.numbers)}"
        self.assertEqual(self.origin.cost(holder, [path], MEMBER), 1)
        for node in set(self.nodes) - {holder}:
            learn(holder, node, [self.origin.url + path])
        return path

    def cache_for(self, holder, asker):
        return self.cache_at(holder, "/public" if is_anonymous(holder, asker) else "/private")

    def reads(self, holder, source, path, headers):
        """Whether that request at the port for siblings gets the object, in either form."""
        headers = {"Host": self.origin.url[len("http://"):], **IF_CACHED, **headers}
        return any(self.origin.body(path) in exchange((holder.host, holder.sibling_port), source,
                                                      target, headers)
                   for target in (path, self.origin.url + path))

    def test_each_siblings_proxy_gets_it_for_its_members_alone(self):
        for holder, asker in itertools.product(self.holders, self.askers):
            with self.subTest(holder=holder.name, asker=asker.name):
                path = self.cache_at(holder)
                self.assertIn(asker.get(self.origin.url + path)[0], (403, 407))
                self.assertEqual(self.origin.cost(asker, [path], MEMBER),
                                 is_anonymous(holder, asker))
                self.assertIn(asker.get(self.origin.url + path)[0], (403, 407))

    def test_what_nginx_is_seen_to_guard_goes_to_no_other_kind(self):
        costs = [self.origin.cost(asker, [self.cache_at(self.holders[1], "/private/auth")], MEMBER)
                 for asker in self.askers]
        self.assertEqual(costs, [1, 0, 1])

    def test_no_address_is_enough(self):
        for holder in self.holders:
            path = self.cache_at(holder)
            sources = {"stranger": self.stranger, "local user": "127.0.0.1",
                       "the purger's address": CONTROL_ADDRESS,
                       **{f"{node.name}'s host": node.host for node in self.nodes}}
            got = [(holder.name, who, headers) for who, source in sources.items()
                   for headers in DISGUISES if self.reads(holder, source, path, headers)]
            self.assertEqual(got, [])
            self.assertEqual(self.origin.fetches[path], 1)

    @unittest.skipUnless(os.geteuid() == 0, "it needs another user")
    def test_a_local_user_can_learn_no_proof(self):
        for holder, asker in zip(self.holders, self.askers):
            url = self.origin.url + self.cache_at(holder)
            credential = credential_of(asker)
            told = shell("setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups",
                         sys.executable, "-c", GREETER, asker.peerd.socket, url)
            self.assertNotRegex(told, "[0-9a-f]{32}")
            for path in asker.dir.iterdir():
                if path.is_file() and path.stat().st_mode & 0o004:
                    self.assertNotIn(credential.encode(), path.read_bytes(), path)

    def test_a_host_with_the_wrong_secret_gets_nothing(self):
        """It is in every node's list, and says that its proxy is too old to send proofs."""
        credential = greet(self.impostor, "squid 0 -", "siblings", r"credentials=(\w+)")[1]
        for holder in self.holders:
            path = self.cache_at(holder)
            for headers in {}, {"Peerd-Proof": credential}:
                self.assertFalse(self.reads(holder, self.impostor.host, path, headers), holder.name)

    def test_a_client_that_a_proxy_relays_gets_nothing(self):
        host = self.origin.url[len("http://"):]
        for holder, asker in itertools.product(self.holders, self.askers):
            path = self.cache_at(holder)
            port, body = (holder.host, holder.sibling_port), self.origin.body(path)
            decoy = f"/public/{next(self.numbers)}"
            self.origin.cost(holder, [decoy])
            learn(holder, asker, [self.origin.url + decoy])
            if isinstance(asker, Squid):
                routes = [("http://%s:%d" % port + path, None), (path, port),
                          (self.origin.url + decoy, None)]
            else:
                routes = [(f"/relay/{holder.name}{path}", None), (decoy, None)]
            want = {"Peerd-Want": self.origin.url + path}
            for (target, tunnel), headers in itertools.product(routes, (want, IF_CACHED | want)):
                got = exchange((asker.host, asker.port), "127.0.0.1", target,
                               {"Host": host, **headers}, tunnel)
                self.assertNotIn(body, got, (holder.name, asker.name, target))
            self.assertEqual(self.origin.cost(asker, [decoy]), 0)

    def record(self, holder, asker):
        """A new object, and the request by which the asker got it."""
        path = self.cache_for(holder, asker)
        with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP)) as tap:
            tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            tap.settimeout(10)
            self.assertEqual(self.origin.cost(asker, [path], MEMBER), 0)
            while True:
                packet = tap.recv(1 << 16)
                if (packet[22:24] == holder.sibling_port.to_bytes(2, "big")
                        and b"\nPeerd-Proof:" in packet):
                    return path, packet[packet.index(b"GET "):]

    def replay(self, holder, source, request, path):
        """Whether it gets that object."""
        with socket.create_connection((holder.host, holder.sibling_port), 30, (source, 0)) as link:
            link.sendall(request)
            response = http.client.HTTPResponse(link)
            with contextlib.closing(response), contextlib.suppress(ConnectionError):
                response.begin()
                return self.origin.body(path) in response.read()
        return False

    def test_a_recorded_request_gets_no_other_object_unless_it_is_a_squids(self):
        for holder, asker in itertools.product(self.holders, self.askers):
            with self.subTest(holder=holder.name, asker=asker.name):
                (path, request), (other, forged) = (self.record(holder, asker) for _ in range(2))
                self.assertTrue(self.replay(holder, asker.host, request, path))
                for line in re.findall(rb"\nPeerd-(?:Proof|Key):[^\r]*", request):
                    forged = re.sub(line.split(b":")[0] + rb":[^\r]*", line, forged)
                for attempt in forged, request.replace(path.encode(), other.encode()):
                    got = [self.replay(holder, source, attempt, other) for source in
                           (asker.host, self.askers[1].host, self.stranger, self.impostor.host)]
                    self.assertEqual(got, [isinstance(asker, Squid), False, False, False])

    def test_the_secret_is_rotated_while_every_pair_goes_on_sharing(self):
        """Each step finds half of the nodes with one list of secrets, and half with the next."""
        secret = secret_file(self.lab)
        old, new = secret.read_text(), os.urandom(32).hex() + "\n"
        credential = {"Peerd-Proof": credential_of(self.askers[0])}
        for secrets, half in itertools.product((old + new, new), (self.holders, self.askers)):
            secret.write_text(secrets)
            for node in half:
                node.peerd.ctl("reload")
            self.wait_for_mesh()
            for holder, asker in itertools.product(self.holders, self.askers):
                for one, other in (holder, asker), (asker, holder):
                    path = self.cache_for(one, other)
                    self.assertEqual(self.origin.cost(other, [path], MEMBER), 0,
                                     (one.name, other.name, len(secrets.split())))
        for holder in self.holders:
            path = self.cache_at(holder)
            wait_until(lambda: not self.reads(holder, self.askers[0].host, path, credential),
                       f"{holder.name} to refuse the old credential")
