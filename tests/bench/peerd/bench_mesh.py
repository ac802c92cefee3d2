"""32 daemons in a full mesh on loopback, and what each sibling costs a node."""
import statistics
import time

from lab.core import Lab
from rig import Node, Targets, scaled, strategies, url_of

NODES = max(scaled(32), 3)
OBJECTS = scaled(50_000)  # in each
REQUESTS_PER_S = 500      # to each; half are misses
BUDGET = 20               # enough for a steady stream of patches, which costs the most CPU
TURNS_PER_S = 50
SECONDS = 4


def serve(nodes, seconds):
    """Gives every node a steady stream of requests."""
    connections = [node.connect() for node in nodes]
    started = time.monotonic()
    for turn in range(seconds * TURNS_PER_S):
        time.sleep(max(started + turn / TURNS_PER_S - time.monotonic(), 0))
        for node, connection in zip(nodes, connections):
            lines = []
            for _ in range(REQUESTS_PER_S // TURNS_PER_S // 2):
                new, old, hit = map(url_of, (node.end, node.first, node.end - OBJECTS // 2))
                lines.append(f"get {new}\nadd {new}\ndel {old}\nget {hit}\n")
                node.first, node.end = node.first + 1, node.end + 1
            connection.sendall("".join(lines).encode())
    for connection in connections:
        connection.sendall(b"sync\n")
        assert connection.recv(100) == b"ok\n"
        connection.close()


def cores(nodes, action):
    """The share of a core that the mean node takes meanwhile."""
    before_ns, started_ns = sum(n.cpu_ns() for n in nodes), time.monotonic_ns()
    action()
    return (sum(n.cpu_ns() for n in nodes) - before_ns) / (time.monotonic_ns() - started_ns) \
        / len(nodes)


def converge(nodes):
    """Every node must name every other for a sample of what that one holds."""
    for node in nodes:
        node.settle()
    samples = {node.name: node.sample(20) for node in nodes}
    for node in nodes:
        wanted = [(name, url) for name in samples if name != node.name for url in samples[name]]
        node.process.wait_for(
            lambda: all(name in names for (name, _), names in
                        zip(wanted, node.lookup([url for _, url in wanted]))),
            f"{node.name} to know all of its siblings")


def measure(strategy, count):
    """A node's share of a core when idle and when busy, its memory, and its updates a second."""
    with Lab() as lab:
        flags = "--strategy", strategy, "--budget", BUDGET, "--segment-time", 1
        nodes = [Node(lab, f"n{i}", *flags, first=i << 26) for i in range(count)]
        for node in nodes:
            node.follow(nodes).start().fill(OBJECTS)
        for node in nodes:
            node.wait_for_siblings()
            node.churn(2 * OBJECTS)
        converge(nodes)
        idle = cores(nodes, lambda: time.sleep(SECONDS / 2))
        before = nodes[0].status()
        busy = cores(nodes, lambda: serve(nodes, SECONDS))
        after = nodes[0].status()
        converge(nodes)
        return (idle, busy, statistics.mean(node.memory() for node in nodes),
                (after["digest_version"] - before["digest_version"]) / SECONDS)


def main():
    targets = Targets()
    print(f"{NODES} nodes of {OBJECTS:,} objects, each serving {REQUESTS_PER_S} requests a second, "
          "against 2 such nodes")
    for strategy in strategies():
        pair, mesh = measure(strategy, 2), measure(strategy, NODES)
        idle, busy, memory = ((m - p) / (NODES - 2) for m, p in zip(mesh[:3], pair))
        print(f"{strategy}: all {NODES * (NODES - 1)} links converged, and carry {mesh[3]:.0f} "
              "updates a second")
        targets.note("  CPU for each sibling, idle", 1000 * idle, "ms a second")
        targets.note("  CPU for each sibling, busy", 1000 * busy, "ms a second")
        targets.note("  CPU of a whole node, busy", 1000 * mesh[1], "ms a second")
        targets.note("  memory for each sibling", memory / 1e3, "kB")
        targets.note("  memory of a whole node", mesh[2] / 1e6, "MB")


if __name__ == "__main__":
    main()
