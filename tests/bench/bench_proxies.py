"""What the sidecar costs each proxy: hits a second, and the time of a miss, with it and without.

The two proxies run side by side and take short turns, so that what else the machine does falls on
both. The one with the sidecar has a live sibling of its own kind.
"""
import collections
import contextlib
import pathlib
import re
import statistics
import subprocess
import time

from lab.core import Lab, system_program, wait_until
from lab.mesh import PolicyOrigin
from lab.nginx import Nginx
from lab.squid import Squid, start_mesh
from lab.varnish import Varnish
from rig import Targets, scaled

OBJECTS, OBJECT_BYTES, CONNECTIONS = 500, 4096, 16
TURNS, MISSES = scaled(10), scaled(2000)

SCRIPT = """\
local requests, at = {{}}, 0
function init()
    for i = 1, {objects} do
        requests[i] = wrk.format("GET", "{prefix}/hot/" .. i, {{Host = "{host}"}})
    end
end
function request()
    at = at % {objects} + 1
    return requests[at]
end
"""

PROXIES = {
    "Squid": lambda lab, name, origin, peering: Squid(lab, name),
    "Squid, sampled": lambda lab, name, origin, peering: Squid(lab, name, "--squid-hit-sample", 16),
    "nginx": lambda lab, name, origin, peering: Nginx(lab, name, origin=origin, peering=peering),
    "Varnish": lambda lab, name, origin, peering: Varnish(lab, name, origin, peering=peering),
}


Burst = collections.namedtuple("Burst", "hits per_s cpu_ns")


def cpu_ns(node):
    """Of the proxy, all that it started, and its peerd."""
    pids = [node.process.pid] + ([node.peerd.process.pid] if node.peerd.process else [])
    total = 0
    for pid in pids:
        for task in pathlib.Path(f"/proc/{pid}/task").glob("*"):
            with contextlib.suppress(OSError):  # it has ended
                total += int((task / "schedstat").read_text().split()[0])
                pids += (task / "children").read_text().split()
    return total


def burst(node, script):
    before_ns = cpu_ns(node)
    report = subprocess.check_output(
        [system_program("wrk"), "-t1", f"-c{CONNECTIONS}", "-d1s", "-s", script,
         f"http://{node.host}:{node.port}"], text=True)
    if "Non-2xx" in report:
        raise AssertionError(f"{node.name} gave errors:\n{report}")
    time.sleep(0.25)  # what peerd has yet to read is charged to this turn, not to the next
    return Burst(int(re.search(r"(\d+) requests in", report)[1]),
                 float(re.search(r"Requests/sec: *([\d.]+)", report)[1]), cpu_ns(node) - before_ns)


def miss_us(node, origin, path):
    started = time.perf_counter()
    status, _ = node.get(origin.url + path)
    assert status == 200
    return 1e6 * (time.perf_counter() - started)


def take_turns(measure, without, beside, count):
    """Pairs of figures. Who goes first alternates."""
    pairs = []
    for turn in range(count):
        order = (without, beside) if turn % 2 else (beside, without)
        figures = {node: measure(node, turn) for node in order}
        pairs.append((figures[without], figures[beside]))
    return pairs


def compare(lab, title, make, targets):
    origin = PolicyOrigin(lab, body_bytes=OBJECT_BYTES)
    without, beside, sibling = (make(lab, name, origin, name != "without")
                                for name in ("without", "beside", "sibling"))
    without.start()
    start_mesh([beside, sibling])

    times = take_turns(lambda node, turn: miss_us(node, origin, f"/{node.name}/{turn}"),
                       without, beside, MISSES)
    assert origin.total() == 2 * MISSES and beside.peerd.status()["lookups"] >= MISSES

    for node in (without, beside):
        origin.cost(node, [f"/hot/{i + 1}" for i in range(OBJECTS)])
    script = lab.dir / "hits.lua"
    script.write_text(SCRIPT.format(objects=OBJECTS, host=f"{origin.host}:{origin.port}",
                                    prefix=origin.url if isinstance(beside, Squid) else ""))
    fetches = origin.total()
    bursts = take_turns(lambda node, turn: burst(node, script), without, beside, TURNS)
    assert origin.total() == fetches, "some of the requests were not hits"
    wait_until(lambda: beside.peerd.status()["requests"] >= 0.9 * sum(b.hits for _, b in bursts),
               "peerd to hear of the hits, or to estimate them from a sample")

    ratios = [b.per_s / a.per_s for a, b in bursts]
    cpu_us = [sum(b.cpu_ns for b in side) / sum(b.hits for b in side) / 1000
              for side in zip(*bursts)]
    plain_us, peered_us = map(statistics.median, zip(*times))
    targets.note(f"{title}: hits without the sidecar",
                 statistics.median(a.per_s for a, _ in bursts), "/s")
    targets.at_least(f"{title}: hits with it, over those ({min(ratios):.2f} to "
                     f"{max(ratios):.2f})", statistics.median(ratios), 0.95)
    targets.note(f"{title}: CPU time of a hit without it", cpu_us[0], "us")
    targets.note(f"{title}: CPU time of a hit with it, peerd's included", cpu_us[1], "us")
    targets.note(f"{title}: a miss without it", plain_us, "us")
    targets.note(f"{title}: added to a miss", peered_us - plain_us, "us")


def main():
    targets = Targets()
    for title, make in PROXIES.items():
        with Lab() as lab:
            compare(lab, title, make, targets)
    targets.exit()


if __name__ == "__main__":
    main()
