"""Usage: demo.py BUILD [REQUESTS]. Squids under the same traffic, alone and then peered."""
import os
import pathlib
import signal
import sys
import unittest
from collections.abc import Callable
from typing import Any

os.environ["CABDIGEST_BUILD"] = os.path.abspath(sys.argv[1])
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "tests/scenario"))

from lab.core import Lab, run  # noqa: E402
from lab.peerd import Peerd  # noqa: E402
from lab.servers import Origin  # noqa: E402
from lab.squid import Squid, start_mesh, wait_for_requests  # noqa: E402
from lab.squid.site import Site  # noqa: E402
from lab.squid.slow import SlowOrigin  # noqa: E402
from lab.traces import zipf  # noqa: E402

OBJECTS = 10000
CACHE_MB = 8
BURST_URLS = 50
MODES = ["starting", "1: full digests", "2: patches", "3: retreat"]


def send_traffic(origin: Origin, squids: list[Squid], objects: list[int],
                 watch: Callable[[], None] | None = None) -> int:
    """Sends requests to the Squids in turn, checks the answers, and counts origin fetches."""
    before: int = origin.total()
    for i, number in enumerate(objects):
        path = f"/item?id={number}"
        if squids[i % 2].get(origin.url + path) != (200, origin.body(path)):
            sys.exit(f"demo: a wrong response for {path}")
        if watch and i % 250 == 0:
            watch()
    after: int = origin.total()
    return after - before


class ChoiceTable:
    """Prints a line whenever a controller has chosen anew."""

    def __init__(self, peerd: Peerd) -> None:
        self.peerd = peerd
        self.last: tuple[int, int, int] | None = None
        print(f"\nCAB's choices at {peerd.name}:\n"
              f"  {'request':>8}  {'objects':>8}  {'size, bits':>10}  {'interval':>8}  mode")

    def __call__(self) -> None:
        s = self.peerd.status()
        choice = s["size_bits"], s["interval"], s["mode"]
        if choice != self.last:
            print(f"  {s['requests']:8,}  {s['objects']:8,}  {s['size_bits']:10,}  "
                  f"{s['interval']:8,}  {MODES[s['mode']]}", flush=True)
        self.last = choice


def report(alone: int, peered: int, statuses: list[dict[str, Any]]) -> None:
    siblings = [sibling for s in statuses for sibling in s["siblings"]]
    print(f"\norigin fetches without peering  {alone:7,}\n"
          f"origin fetches with peering     {peered:7,}  ({1 - peered / alone:.0%} fewer)\n"
          f"sibling hits                    {sum(s['hits'] for s in siblings):7,}"
          "  (not stored twice, so some repeat)\n"
          f"false hits                      {sum(s['false_hits'] for s in siblings):7,}"
          "  (each cost one ICP round trip)")
    for s in statuses:
        allowed = s["budget"] * s["requests"] + s["idle_rate"] * s["uptime_seconds"]
        print(f"digest bytes from {s['name']}             {s['sent_bytes']:7,}  of {allowed:,.0f} "
              f"allowed ({s['budget']} a request and {s['idle_rate']} a second)")


def burst() -> None:
    print(f"\nA burst: {BURST_URLS} new URLs are asked of three Squids at once, and the origin "
          "takes 300 ms.", flush=True)
    for title, peering in ("stock ICP", "icp"), ("peerd --collapse 5", "peerd"):
        with Lab() as lab:
            site = Site(lab, SlowOrigin(lab), peering, "--collapse", 5, count=3, store="memory")
            if peering == "peerd":
                site.wait_for_leases()
            fetches = site.burst([f"/news/{i}" for i in range(BURST_URLS)])
        print(f"  {title:<30}{fetches:7,}  fetches in the burst", flush=True)


def main(requests: str = "20000") -> None:
    objects = zipf(int(requests), OBJECTS, seed=1)
    with Lab() as lab:
        origin = Origin(lab, body_bytes=2500)
        print(f"{len(objects):,} requests for {OBJECTS:,} objects go to two Squids in turn, on "
              f"loopback.\nFirst without peering...", flush=True)
        squids = [Squid(lab, name, cache_mb=CACHE_MB) for name in ("alone-A", "alone-B")]
        for squid in squids:
            start_mesh([squid])
        alone = send_traffic(origin, squids, objects)

        print("Then with empty caches again, and peered...", flush=True)
        squids = [Squid(lab, name, "--segment-time", 1, cache_mb=CACHE_MB) for name in "AB"]
        start_mesh(squids)
        peered = send_traffic(origin, squids, objects, ChoiceTable(squids[0].peerd))
        for squid in squids:
            wait_for_requests(squid, len(objects) // 2)
        statuses = [squid.peerd.status() for squid in squids]
        report(alone, peered, statuses)

        flags = ["--capacity", statuses[0]["objects"], "--rate", 1]
        print("\nA's log against Squid's hourly digest, slowed to one request a second:\n"
              "$ digest-replay access.log", *flags)
        print(run("digest-replay", squids[0].dir / "access.log", *flags).stdout, end="", flush=True)
    burst()


if __name__ == "__main__":
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda *_: sys.exit("demo: stopped"))
    try:
        main(*sys.argv[2:])
    except (AssertionError, unittest.SkipTest) as fault:
        sys.exit(f"demo: {fault}")
