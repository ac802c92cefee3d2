"""A lookup's round trip with 16 siblings, against a bare echo on a unix socket."""
import os
import subprocess

from lab.core import Lab
from rig import SOCKET_LOAD, Node, Targets, scaled, socket_load, strategies

SIBLINGS = 16
OBJECTS = scaled(100_000)  # in each
LOOKUPS = scaled(50_000)


def ping(node, client_cpu, server_cpu):
    """Both servers are pinned to one core, since where they run matters more than what they do."""
    path = node.dir / "echo.sock"
    path.unlink(missing_ok=True)
    everywhere = os.sched_getaffinity(0)
    with subprocess.Popen([SOCKET_LOAD, "echo", path], stdout=subprocess.PIPE) as echo:
        try:
            echo.stdout.readline()
            for pid, cpu in (echo.pid, server_cpu), (node.process.pid, server_cpu), (0, client_cpu):
                os.sched_setaffinity(pid, {cpu})
            lookup_ns, echo_ns, found = socket_load("ping", node.socket, path, LOOKUPS,
                                                    2 * SIBLINGS * OBJECTS)
            assert found > 0.45 * LOOKUPS, "half of the URLs are in some sibling"
            return lookup_ns, echo_ns
        finally:
            echo.kill()
            os.sched_setaffinity(0, everywhere)


def start_siblings(lab, strategy):
    siblings = [Node(lab, f"s{i}", "--strategy", strategy, first=i * OBJECTS).start()
                for i in range(SIBLINGS)]
    for sibling in siblings:
        sibling.fill(OBJECTS)
    return siblings


def start_asker(lab, name, siblings):
    node = Node(lab, name).follow(siblings).start()
    for sibling in siblings:
        sibling.settle()
        node.wait_to_know(sibling.name, sibling.sample(100))
    return node


def measure(lab, strategy, targets):
    node = start_asker(lab, "asker", start_siblings(lab, strategy))
    cpus = sorted(os.sched_getaffinity(0))
    for where, client_cpu in ("another core", cpus[-1]), ("the same core", cpus[0]):
        lookup_ns, echo_ns = ping(node, client_cpu, cpus[0])
        what = f"{strategy}, from {where}: {lookup_ns / 1e3:.1f} us, echo {echo_ns / 1e3:.1f} us"
        targets.at_most(what, lookup_ns / echo_ns, 1.5, "times")


def main():
    targets = Targets()
    print(f"Median of {LOOKUPS:,} lookups, among {SIBLINGS} siblings of {OBJECTS:,} objects each")
    for strategy in strategies():
        with Lab() as lab:
            measure(lab, strategy, targets)
    targets.exit()


if __name__ == "__main__":
    main()
