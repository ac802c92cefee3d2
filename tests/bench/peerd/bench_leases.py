"""What leases add to a miss that nobody has, at peerd's socket: time and bytes."""
import statistics
import time

from lab.core import Lab
from lab.leases import start_mesh, total
from rig import Targets, scaled

MISSES = scaled(20_000)


def time_miss(node, number):
    """From the command to its last line, in nanoseconds."""
    url = b"http://example.test/%d" % number
    began = time.perf_counter_ns()
    node.link.sendall(b"acquire %d %s\n" % (number, url))
    reply = b""
    while not reply.endswith(b"origin\n"):
        reply = node.link.recv(4096)
        assert reply, "peerd hung up"
    elapsed = time.perf_counter_ns() - began
    node.link.sendall(b"add %s\n" % url)
    return elapsed


def measure(lab, size, targets):
    plain = start_mesh(lab, size, members=0)
    leased = start_mesh(lab, size, "--collapse=5", first_name="n")
    times = [(time_miss(plain[0], i), time_miss(leased[0], i)) for i in range(MISSES)]
    plain_ns, leased_ns = map(statistics.median, zip(*times))
    what = f"{size} nodes: {leased_ns / 1e3:.1f} us with leases, {plain_ns / 1e3:.1f} us without"
    targets.at_most(what, leased_ns / plain_ns, 3, "times")
    targets.at_most(f"{size} nodes: lease traffic", total(leased, "lease_sent_bytes") / MISSES, 64,
                    "bytes a miss")


def main():
    targets = Targets()
    print(f"Median of {MISSES:,} misses, with and without leases in turn")
    for size in (3, 8):
        with Lab() as lab:
            measure(lab, size, targets)
    targets.exit()


if __name__ == "__main__":
    main()
