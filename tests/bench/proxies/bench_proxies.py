"""What the sidecar costs each proxy: hits a second, and the time of a miss, with it and without.

The proxies run side by side and take short turns, so that what else the machine does falls on
all. The one with the sidecar has a live sibling of its own kind. Where a proxy can take leases, a
third has those too. It has two siblings, so that its median miss asks another node for the lease.
"""
import collections
import contextlib
import pathlib
import re
import statistics
import subprocess
import time

from lab.core import Lab, system_program, wait_until
from lab.leases import wait_for_members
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

LEASES = "--collapse", 5


def make_squid(lab, name, origin, peering, *flags):
    return Squid(lab, name, *flags)


def make_sampled_squid(lab, name, origin, peering, *flags):
    return Squid(lab, name, "--squid-hit-sample", 16, *flags)


def make_nginx(lab, name, origin, peering, *flags):
    return Nginx(lab, name, *flags, origin=origin, peering=peering)


def make_varnish(lab, name, origin, peering, *flags):
    return Varnish(lab, name, origin, *flags, peering=peering)


PROXIES = {"Squid": make_squid, "Squid, sampled": make_sampled_squid, "nginx": make_nginx,
           "Varnish": make_varnish}
WITH_LEASES = "Squid", "Varnish"

Burst = collections.namedtuple("Burst", "hits per_s cpu_ns")


def process_cpu_ns(pid):
    """Of the process and all that it started."""
    total = 0
    for task in pathlib.Path(f"/proc/{pid}/task").glob("*"):
        with contextlib.suppress(OSError):  # it has ended
            total += int((task / "schedstat").read_text().split()[0])
            total += sum(map(process_cpu_ns, (task / "children").read_text().split()))
    return total


def cpu_ns(node):
    """Of the proxy and its peerd."""
    return sum(process_cpu_ns(each.pid) for each in (node.process, node.peerd.process) if each)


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


def measure_in_turn(measure, nodes, count):
    """Each node's figures. Who goes first rotates."""
    figures = {node: [] for node in nodes}
    for turn in range(count):
        first = turn % len(nodes)
        for node in nodes[first:] + nodes[:first]:
            figures[node].append(measure(node, turn))
    return figures


def start_leased_mesh(lab, origin, make):
    nodes = [make(lab, f"leased{i}", origin, True, *LEASES) for i in range(3)]
    start_mesh(nodes)
    for node in nodes:
        wait_for_members(node.peerd, len(nodes) - 1)
    return nodes


def lease_bytes(nodes):
    return sum(node.peerd.status()["lease_sent_bytes"] for node in nodes)


def speed_ratios(bursts, base_bursts):
    return [burst.per_s / base.per_s for burst, base in zip(bursts, base_bursts)]


def cpu_us(bursts):
    return sum(burst.cpu_ns for burst in bursts) / sum(burst.hits for burst in bursts) / 1000


def compare(lab, title, make, targets):
    origin = PolicyOrigin(lab, body_bytes=OBJECT_BYTES)
    without, beside, sibling = (make(lab, name, origin, name != "without")
                                for name in ("without", "beside", "sibling"))
    without.start()
    start_mesh([beside, sibling])
    leased_mesh = start_leased_mesh(lab, origin, make) if title in WITH_LEASES else []
    nodes = [without, beside, *leased_mesh[:1]]

    times = measure_in_turn(lambda node, turn: miss_us(node, origin, f"/{node.name}/{turn}"),
                            nodes, MISSES)
    assert origin.total() == len(nodes) * MISSES and beside.peerd.status()["lookups"] >= MISSES
    added_us = {node: statistics.median(times[node]) - statistics.median(times[without])
                for node in nodes}

    for node in nodes:
        origin.cost(node, [f"/hot/{i + 1}" for i in range(OBJECTS)])
    script = lab.dir / "hits.lua"
    script.write_text(SCRIPT.format(objects=OBJECTS, host=f"{origin.host}:{origin.port}",
                                    prefix=origin.url if isinstance(beside, Squid) else ""))
    fetches, lease_bytes_before = origin.total(), lease_bytes(leased_mesh)
    bursts = measure_in_turn(lambda node, turn: burst(node, script), nodes, TURNS)
    assert origin.total() == fetches, "some of the requests were not hits"
    hits = sum(burst.hits for burst in bursts[beside])
    wait_until(lambda: beside.peerd.status()["requests"] >= 0.9 * hits,
               "peerd to hear of the hits, or to estimate them from a sample")

    ratios = speed_ratios(bursts[beside], bursts[without])
    targets.note(f"{title}: hits without the sidecar",
                 statistics.median(burst.per_s for burst in bursts[without]), "/s")
    targets.at_least(f"{title}: hits with it, over those ({min(ratios):.2f} to "
                     f"{max(ratios):.2f})", statistics.median(ratios), 0.95)
    targets.note(f"{title}: CPU time of a hit without it", cpu_us(bursts[without]), "us")
    targets.note(f"{title}: CPU time of a hit with it, peerd's included", cpu_us(bursts[beside]),
                 "us")
    targets.note(f"{title}: a miss without it", statistics.median(times[without]), "us")
    targets.note(f"{title}: added to a miss", added_us[beside], "us")
    if not leased_mesh:
        return

    leased = leased_mesh[0]
    assert leased.peerd.status()["leases_granted"] >= 0.95 * MISSES, "the misses took no leases"
    ratios = speed_ratios(bursts[leased], bursts[beside])
    targets.at_least(f"{title}: hits with leases, over those without ({min(ratios):.2f} to "
                     f"{max(ratios):.2f})", statistics.median(ratios), 0.95)
    targets.note(f"{title}: CPU time of a hit with leases", cpu_us(bursts[leased]), "us")
    targets.at_most(f"{title}: lease traffic during the hits",
                    lease_bytes(leased_mesh) - lease_bytes_before, 0, "bytes", any_size=True)
    targets.at_most(f"{title}: added to a miss with leases", added_us[leased],
                    3 * added_us[beside], "us")


def main():
    targets = Targets()
    for title, make in PROXIES.items():
        with Lab() as lab:
            compare(lab, title, make, targets)
    targets.exit()


if __name__ == "__main__":
    main()
