"""Squids as a site would run them, peered by peerd or, as the control, by stock ICP."""
import concurrent.futures
import http.client
import time

from lab.core import wait_until
from lab.squid import Squid, start_mesh

SHIPPED_PATTERNS = r"""
refresh_pattern ^ftp: 1440 20% 10080
refresh_pattern -i (/cgi-bin/|\?) 0 0% 0
refresh_pattern . 0 20% 4320
"""

STORE_ID = r"""#!/bin/sh
while read -r url _; do
    case $url in
    */mirror?/*.rpm) echo "OK store-id=http://Mirrors.SQUIDINTERNAL/${url##*/}" ;;
    */mirror?/*) echo "OK store-id=http://mirrors.squid.internal/${url##*/}" ;;
    *) echo ERR ;;
    esac
done
"""

STOCK_ICP = """
icp_port {squid.icp_port}
icp_query_timeout 500
minimum_direct_rtt 0
minimum_direct_hops 0
acl lab src 127.0.0.0/8
icp_access allow lab
http_access allow lab
"""


class Site:
    """
    `peering` is "peerd" or "icp". `adjust` is called with each Squid before it starts. The other
    arguments are those of each Squid.
    """

    def __init__(self, lab, origin, peering, *flags, count=2, extra="", adjust=None, **options):
        self.origin, self.peering = origin, peering
        # A loaded machine may take longer than the default to answer ICP.
        flags = "--squid-icp-timeout", 500, *flags
        self.squids = [Squid(lab, f"{peering}{i}", *flags, extra=extra + SHIPPED_PATTERNS,
                             one_port=True, **options) for i in range(count)]
        self.a, self.b = self.squids[:2]
        for squid in self.squids if adjust else []:
            adjust(squid)
        if peering == "peerd":
            start_mesh(self.squids)
        else:
            self._start_with_icp()

    def wait_for_peers(self):
        for squid in self.squids:
            squid.wait_for_peers()

    def wait_for_leases(self):
        for squid in self.squids:
            wait_until(lambda: squid.peerd.status()["lease_members"] == len(self.squids) - 1,
                       "the channels between the peerds")

    def _start_with_icp(self):
        for squid in self.squids:
            peers = "".join(f"cache_peer {other.host} sibling {other.port} {other.icp_port} "
                            "no-digest no-netdb-exchange proxy-only\n"
                            for other in self.squids if other is not squid)
            squid.config = STOCK_ICP.format(squid=squid) + peers + squid.config
            squid.start()
        for squid in self.squids:
            squid.probe_peers(len(self.squids) - 1)

    def cost(self, squid, paths, headers=None):
        """Checks each response, and returns how many fetches they cost at the origin."""
        before = self.origin.total()
        for path in paths:
            response = squid.get(self.origin.url + path, headers)
            assert response == (200, self.origin.body(path)), (path, response[0], response[1][:99])
        return self.origin.total() - before

    def learn(self, urls):
        """Waits until B's peerd knows that A has them."""
        if self.peering == "peerd":
            self.b.peerd.wait_to_know(self.a.name, urls)

    def warm(self, paths, headers=None):
        self.cost(self.a, paths, headers)
        self.learn([self.origin.url + path for path in paths])
        return paths

    def catch_up(self, squid):
        """Waits until its peerd has read of every request so far."""
        marker = f"/marker/{time.monotonic_ns()}"
        squid.get(self.origin.url + marker, {"Cache-Control": "only-if-cached"})
        wait_until(lambda: marker in squid.read("requests.log"), "the log's last line")
        count = squid.read("requests.log").count("\n")
        wait_until(lambda: squid.feed_status()["access_log"]["lines"] >= count, "peerd to read it")

    def burst(self, paths, apart_s=0):
        """Asks every Squid for every path at once, each Squid `apart_s` after the one before."""
        def ask(index, path):
            time.sleep(index * apart_s)
            response = begin(self.squids[index], self.origin.url + path)
            with response:
                assert (response.status, response.read()) == (200, self.origin.body(path)), path
        before = self.origin.total()
        with concurrent.futures.ThreadPoolExecutor(len(paths) * len(self.squids)) as pool:
            for request in [pool.submit(ask, index, path) for path in paths
                            for index in range(len(self.squids))]:
                request.result()
        return self.origin.total() - before


def begin(squid, url, headers=None, timeout=60):
    """A request on a connection of its own. Returns once the headers have come."""
    connection = http.client.HTTPConnection(squid.host, squid.port, timeout=timeout,
                                            source_address=("127.0.0.1", 0))
    connection.request("GET", url, headers={"Connection": "close"} | (headers or {}))
    return connection.getresponse()
