"""Churns a Squid's cache, then compares what its peerd advertises with what it really has."""
import collections
import concurrent.futures
import hashlib
import http.client
import itertools
import socket
import struct
import time

from lab.core import free_port, wait_until
from lab.servers import Origin
from lab.squid import Squid, wait_for_requests
from lab.traces import zipf

Accuracy = collections.namedtuple("Accuracy", "held advertised found_share gone_share")


class VariedOrigin(Origin):
    """Bodies from 1 to 64 KB, the small ones most often. The mean is 15 KB."""
    MEAN_BYTES = 15_500

    def body(self, path):
        share = hashlib.md5(path.encode()).digest()[0] / 255
        return bytes(int(1024 * 64 ** share))


class Keys:
    """Reads a peerd's key set through its ICP responder. A digest would add false positives."""

    def __init__(self, peerd):
        self.socket = peerd.lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind((peerd.lab.new_host(), 0))
        self.socket.settimeout(30)
        self.address = peerd.host, free_port(peerd.host)
        peerd.flags += ["--icp-listen", "%s:%d" % self.address, "--sibling",
                        "keys=http://{0}:9,proxy={0}:9".format(self.socket.getsockname()[0])]

    def __contains__(self, url):
        self.socket.sendto(struct.pack("!BBHI16x", 1, 2, 25 + len(url), 1) + url.encode() + b"\0",
                           self.address)
        return self.socket.recv(1 << 16)[0] == 2

    def among(self, urls):
        return {url for url in urls if url in self}


def send(squid, urls):
    connection = http.client.HTTPConnection(squid.host, squid.port, timeout=60,
                                            source_address=("127.0.0.1", 0))
    for url in urls:
        connection.request("GET", url)
        response = connection.getresponse()
        if (response.read(), response.status)[1] != 200:
            raise AssertionError(f"{url} got {response.status}")
    connection.close()


def wait_for_calm(squid, keys, urls, calm_s):
    """Squid evicts from disk once a second, and peerd thinks of an audit every three."""
    def is_calm():
        before = keys.among(urls)
        time.sleep(calm_s)
        stores = squid.peerd.status()["feeds"]["squid"]["stores"]
        return not stores["auditing"] and before == keys.among(urls)
    wait_until(is_calm, "the cache to settle", 300)


def churn(lab, store, cache_mb, workers=0, clients=1, popular=True, turns=5, **options):
    """Fetches `turns` times the cache's size. With `popular`, requests repeat by Zipf's law."""
    origin = VariedOrigin(lab)
    squid = Squid(lab, f"{store}{workers}", store=store, cache_mb=cache_mb, workers=workers,
                  **options)
    keys = Keys(squid.peerd)
    squid.peerd.start()
    squid.start()

    objects = turns * (cache_mb << 20) // origin.MEAN_BYTES
    numbers = iter(zipf(20 * objects, objects, seed=1) if popular else itertools.count())
    requested = []
    with concurrent.futures.ThreadPoolExecutor(clients) as pool:
        while origin.total() < objects:
            batch = [f"{origin.url}/o?n={n}" for n in itertools.islice(numbers, 200)]
            list(pool.map(send, [squid] * clients, (batch[i::clients] for i in range(clients))))
            requested += batch
    wait_for_requests(squid, len(requested))

    urls = sorted(set(requested))
    wait_for_calm(squid, keys, urls, 1.2 if workers or "cache_mem 0" in squid.config else 3.5)
    advertised = keys.among(urls)
    held = {url for url in urls if squid.has(url)}
    return Accuracy(len(held), len(advertised), len(held & advertised) / len(held),
                    len(advertised - held) / len(advertised))
