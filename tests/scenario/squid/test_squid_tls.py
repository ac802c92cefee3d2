"""With squid-tls-port, objects travel between Squids over TLS."""
import json
import socket

from lab.core import LabTest, free_port, shell, system_program, wait_until
from lab.recommended import as_set_up
from lab.squid.origin import HeaderOrigin
from lab.squid.site import Site
from lab.tls import Authority


class Tls(LabTest):
    def test_a_copy_comes_from_the_tls_port_which_serves_nobody_else(self):
        origin, authority = HeaderOrigin(self.lab), Authority(self.lab, "ca")
        port = free_port("0.0.0.0")

        def adjust(squid):
            as_set_up(squid)
            squid.peerd.url = squid.peerd.url.replace("http:", "https:")
            squid.peerd.flags += [*authority.issue(squid.name, squid.host), *authority.trust,
                                  "--squid-tls-port", port]
            (authority.dir / f"{squid.name}.key").chmod(0o644)  # the lab's Squid is never root
        site = Site(self.lab, origin, "peerd", adjust=adjust)
        site.wait_for_leases()
        path, = site.warm(["/sealed"])
        self.assertEqual(site.cost(site.b, [path]), 0)
        wait_until(lambda: f"SIBLING_HIT/{site.a.host}" in site.b.read("access.log"), "its line")
        self.assertNotIn(f" sibling {site.a.port} ", site.b.read("peerd.conf"))

        request = f"GET {origin.url}{path} HTTP/1.0\r\nCache-Control: only-if-cached\r\n\r\n"
        with socket.create_connection((site.a.host, port), 10) as plain:
            plain.sendall(request.encode())
            self.assertFalse(plain.recv(5).startswith(b"HTTP"))
        status = shell(system_program("curl"), "-so", "/dev/null", "-w", "%{http_code}",
                       "--noproxy", "", "--proxy", f"https://{site.a.host}:{port}",
                       "--proxy-cacert", authority.dir / "ca.pem", "--interface", site.b.host,
                       "-H", "Cache-Control: only-if-cached", origin.url + path)
        self.assertEqual(status, "403")
        findings = json.loads(site.b.peerd.ctl("doctor", "--json", expect=None).stdout)
        self.assertNotIn("in the clear", str(findings))
