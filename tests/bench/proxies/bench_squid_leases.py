"""Origin fetches when several Squids miss at once, with leases and with stock ICP."""
import concurrent.futures
import time

from lab.core import Lab
from lab.squid.site import Site, begin
from lab.squid.slow import LARGE_OBJECTS, SlowOrigin
from rig import Targets

URLS = 50
LARGE_PATHS = [f"/large/{i}" for i in range(4)]


def start(lab, origin, peering, count, **options):
    site = Site(lab, origin, peering, "--collapse", 5, count=count, **options)
    if peering == "peerd":
        site.wait_for_leases()
    return site


def bursts(peering, count):
    """For each gap between the nodes' requests, in milliseconds."""
    with Lab() as lab:
        site = start(lab, SlowOrigin(lab), peering, count, store="memory")
        return {gap: site.burst([f"/{gap}/{i}" for i in range(URLS)], gap / 1000)
                for gap in (0, 20, 200, 500)}


def downloads(peering):
    """B asks 1 s into each of A's downloads. Gives the fetches, and B's longest first byte."""
    with Lab() as lab, concurrent.futures.ThreadPoolExecutor(8) as pool:
        origin = SlowOrigin(lab, body_bytes=30_000_000)
        bodies = {path: origin.body(path) for path in LARGE_PATHS}
        origin.body = bodies.get
        site = start(lab, origin, peering, 2, cache_mb=512, extra=LARGE_OBJECTS)

        def download(squid, path):
            asked = time.monotonic()
            with begin(squid, origin.url + path) as response:
                first = response.read(1)
                waited_s = time.monotonic() - asked
                assert first + response.read() == bodies[path]
            return waited_s
        origin.send_rest.clear()
        firsts = [pool.submit(download, site.a, path) for path in LARGE_PATHS]
        time.sleep(1)
        seconds = [pool.submit(download, site.b, path) for path in LARGE_PATHS]
        time.sleep(3)
        origin.release()
        for request in firsts:
            request.result()
        longest_s = max(request.result() for request in seconds)
        return origin.total(), longest_s


def main():
    targets = Targets()
    for count, most in (3, 53), (8, 55):
        stock = bursts("icp", count)
        for gap, fetches in bursts("peerd", count).items():
            targets.at_most(f"{count} nodes, {gap} ms apart: fetches (stock ICP {stock[gap]})",
                            fetches, most, "")
    stock_fetches, stock_s = downloads("icp")
    fetches, longest_s = downloads("peerd")
    targets.at_most(f"four 30 MB downloads: fetches (stock ICP {stock_fetches})", fetches, 4, "")
    targets.at_most(f"their first byte at the second node, 3 s before they end (stock ICP "
                    f"{stock_s:.3f})", longest_s, 1, "s")
    targets.exit()


if __name__ == "__main__":
    main()
