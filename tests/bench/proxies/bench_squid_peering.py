"""Three Squids under the same traffic: alone, with their own digests, with ICP, and with peerd.

Peering bytes are those spent on finding objects, not the objects: ICP messages, and HTTP for
digests, without the headers of IP, UDP or TCP.

Squid fetches a digest at most every five minutes, and a second sibling's a minute after the first.
So that each has both, every mesh gets the first half of the traffic, the Squids with digests
exchange them, and the second half is measured. That is as fresh as their digests can ever be.

Squid garbles the first 4 KB of a digest that it fetches (its bug 5510), which here is all of it.
So one more mesh fetches them through a relay that works around that, as peerd does.
"""
import concurrent.futures
import http.client
import re
import socketserver
import time

from lab.core import Lab, wait_until
from lab.servers import Origin, Server
from lab.squid import Squid, start_mesh
from lab.traces import zipf
from rig import scaled

REQUESTS, OBJECTS = scaled(12000), scaled(10000)
REQUESTS_PER_S = 100
KINDS = ("no peering", "Squid's digests", "Squid's, mended", "ICP to all", "peerd, cab",
         "peerd, cab-fp")
PLAIN = "minimum_direct_rtt 0\nminimum_direct_hops 0\nicp_query_timeout 500\n"


class Mender(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.recv(1 << 16)
        squid = http.client.HTTPConnection(*self.server.target, source_address=("127.0.0.1", 0))
        squid.request("GET", "/squid-internal-periodic/store_digest")
        response = squid.getresponse()
        digest = response.read()
        self.request.sendall(b"HTTP/1.1 200 OK\r\n" + str(response.headers).replace(
            "\n", "\r\n").encode() + digest[:128])
        time.sleep(1)
        self.request.sendall(digest[128:])


def mended_url(squid):
    relay = Server(squid.lab, Mender)
    relay.target = squid.host, squid.port
    return f" digest-url={relay.url}/digest"


def icp_bytes(squid):
    """Each query that it answered, and the reply, which is four bytes shorter."""
    log = squid.read("requests.log" if squid.peerd.process else "access.log")
    sizes = re.findall(r"UDP_\w+(?:/000| 000 HIER_NONE - - 0) (\d+)", log)
    return sum(2 * int(size) + 4 for size in sizes)


def digest_bytes(squid):
    if squid.peerd.process:
        return 2 * squid.peerd.status()["sent_bytes"]  # which counts one sibling's link
    return sum(map(int, re.findall(r"(\d+) GET \S*store_digest", squid.read("access.log"))))


def stock_mesh(squids, options, extra="", mended=False):
    for squid in squids:
        others = [other for other in squids if other is not squid and options]
        peers = "".join(f"cache_peer {o.host} sibling {o.port} {o.icp_port} proxy-only "
                        f"no-netdb-exchange {options}{mended_url(o) if mended else ''}\n"
                        f"acl peers src {o.host}\n" for o in others)
        allow = "icp_access allow peers\nhttp_access allow peers\n" if others else ""
        squid.config = squid.config.replace(
            "digest_generation off", f"{PLAIN}icp_port {squid.icp_port}\n{peers}{allow}{extra}")
        squid.start()


def send(origin, squids, objects, headers=None):
    """At a steady rate, since peerd's budget is for requests but its idle rate for seconds."""
    before, started = origin.total(), time.monotonic()
    for i, number in enumerate(objects):
        time.sleep(max(started + i / REQUESTS_PER_S - time.monotonic(), 0))
        path = f"/catalogue/item?id={number}"
        assert squids[i % 3].get(origin.url + path, headers) == (200, origin.body(path))
    return origin.total() - before


def exchange_digests(origin, squids):
    """A Squid first asks for digests at a miss that siblings may serve."""
    time.sleep(3)  # for each to rebuild its own
    deadline = time.monotonic() + 180
    while any(squid.read("cache.log").count("peerDigestPDFinish") < 2 for squid in squids):
        assert time.monotonic() < deadline, "the Squids did not fetch their digests"
        for squid in squids:
            squid.get(f"{origin.url}/miss/{time.time()}", {"X-Peering": "1"})
        time.sleep(1)


def measure(lab, kind, warm_up, measured):
    origin = Origin(lab)
    flags = "--squid-icp-timeout", 500, "--strategy", kind.partition(", ")[2] or "cab"
    squids = [Squid(lab, name, *flags, cache_mb=256) for name in "ABC"]
    if kind.startswith("peerd"):
        start_mesh(squids)
    elif kind.startswith("Squid's"):
        stock_mesh(squids, "no-query", "digest_rebuild_period 1 second\n"
                   "digest_rewrite_period 1 second\ndigest_rebuild_chunk_percentage 100\n"
                   "debug_options ALL,1 72,2\nacl peering req_header X-Peering .\n"
                   "always_direct allow !peering\n", mended="mended" in kind)
    else:
        stock_mesh(squids, "no-digest" if kind == "ICP to all" else "")

    # Each cache fills by itself, so that all the meshes start the measured half alike.
    for squid, share in zip(squids, (warm_up[i::3] for i in range(3))):
        for number in dict.fromkeys(share):
            squid.get(f"{origin.url}/catalogue/item?id={number}", {"Cache-Control": "no-cache"})
    if kind.startswith("peerd"):
        wait_until(lambda: not any(s.peerd.status()["pending"] for s in squids), "peerd", 300)
    before = sum(map(digest_bytes, squids))
    if kind.startswith("Squid's"):
        exchange_digests(origin, squids)
    fetches = send(origin, squids, measured, {"X-Peering": "1"})
    time.sleep(1)
    return fetches, sum(map(icp_bytes, squids)), sum(map(digest_bytes, squids)) - before


def row(kind):
    objects = zipf(REQUESTS, OBJECTS, seed=1)
    half = len(objects) // 2
    with Lab() as lab:
        fetches, icp, digests = measure(lab, kind, objects[:half], objects[half:])
    return f"{kind:<16}{fetches:>16,}{icp:>12,}{digests:>14,}{(icp + digests) / half:>11.1f}"


def main():
    print(f"{REQUESTS // 2:,} requests for {OBJECTS:,} objects, in turn to three warm Squids\n"
          f"{'':<16}{'origin fetches':>16}{'ICP bytes':>12}{'digest bytes':>14}{'a request':>11}",
          flush=True)
    with concurrent.futures.ProcessPoolExecutor(len(KINDS)) as pool:  # they mostly wait
        for line in pool.map(row, KINDS):
            print(line, flush=True)


if __name__ == "__main__":
    main()
