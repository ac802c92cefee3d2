"""A proxy's clients must not reach the digest, the lookups or the status through it."""
import http.client

from lab.core import LabTest, accepts, free_port, system_program
from lab.peerd import Peerd

GUARDED = ["/v1/digest", "/v1/stream", "/v1/patch?since=0-0", "/v1/channel?node=1",
           "/v1/lookup?url=x", "/v1/status", "/v1/history", "/v1/mesh", "/metrics"]
STOCK_DIGEST = "/squid-internal-periodic/store_digest"
SQUIDS_OWN = {"Via": "1.1 s (squid/5.7)", "X-Forwarded-For": "unknown"}


def status_of(address, target, headers=None, source="127.0.0.1"):
    connection = http.client.HTTPConnection(*address, timeout=30, source_address=(source, 0))
    try:
        connection.request("GET", target, headers=headers or {})
        return connection.getresponse().status
    finally:
        connection.close()


class Relayed(LabTest):
    def squid(self, name, lines):
        """One that knows nothing of peerd, and lets everyone fetch anything."""
        directory, host = self.lab.new_dir(name), self.lab.new_host()
        address = host, free_port(host)
        (directory / "squid.conf").write_text(
            f"http_port {host}:{address[1]}\nhttp_access allow all\npid_filename none\n"
            "access_log none\ncache_log /dev/null\npinger_enable off\nshutdown_lifetime 0 seconds\n"
            f"visible_hostname {name}\ndns_nameservers {host}\n{lines}\n")
        self.lab.spawn([system_program("squid"), "-N", "-n", f"{name}{address[1]}",
                        "-f", directory / "squid.conf"], directory / "log", user="proxy"
                       ).wait_for(lambda: accepts(address), "Squid")
        return address

    def test_through_a_real_squid_even_one_that_hides_itself(self):
        a = Peerd(self.lab, "A").start()
        trusting = Peerd(self.lab, "B").start("--allow-proxied", "127.0.0.0/8")
        for name, lines in (("plain", ""), ("hidden", "via off\nforwarded_for delete")):
            squid = self.squid(name, lines)
            for control in (None, "no-cache", "no-store", "max-age=0", "no-cache=x", "max-age=x"):
                headers = {"Cache-Control": control} if control else {}
                self.assertEqual([status_of(squid, a.url + path, headers) for path in GUARDED],
                                 [403] * len(GUARDED), (name, control))
            self.assertEqual(status_of(squid, a.url + "/healthz"), 200)
            self.assertEqual(status_of(squid, trusting.url + "/metrics"), 200)

    def test_monitoring_works_behind_a_web_server_and_the_page_reloads(self):
        a = Peerd(self.lab, "A").start()
        behind = {"X-Forwarded-For": "192.0.2.1", "Connection": "close"}
        self.assertEqual([status_of((a.host, a.port), path, behind) for path in GUARDED],
                         [403] * 5 + [200] * 4)
        reload = {"Cache-Control": "max-age=0", "Connection": "keep-alive"}
        self.assertEqual(a.http("/", reload).status, 200)


class StockDigest(LabTest):
    def node(self, *flags):
        peerd = Peerd(self.lab, "A")
        (peerd.dir / "access.log").touch()
        peerd.start("--squid-access-log", peerd.dir / "access.log", *flags)
        return peerd.host, peerd.port

    def test_with_a_secret_only_named_squids_get_it(self):
        (self.lab.dir / "secret").write_text("a secret, long enough to pass")
        stock = self.lab.new_host()
        a = self.node("--secret-file", self.lab.dir / "secret", "--allow", "127.0.0.0/8",
                      "--stock-peers", "127.0.0.7",
                      "--sibling", f"S=http://{stock}:{free_port(stock)},digest=squid")
        self.assertEqual([status_of(a, STOCK_DIGEST, SQUIDS_OWN, source)
                          for source in ("127.0.0.7", stock, "127.0.0.8")], [200, 200, 403])

    def test_a_squids_client_does_not_and_full_digests_limits_it(self):
        a = self.node("--full-digests", 2)
        for relayed in ({"X-Forwarded-For": "192.0.2.1"}, {"Via": "1.1 child, 1.1 s"}):
            self.assertEqual(status_of(a, STOCK_DIGEST, SQUIDS_OWN | relayed), 403)
        self.assertEqual([status_of(a, STOCK_DIGEST, SQUIDS_OWN) for _ in range(3)],
                         [200, 200, 429])
