"""Churn, restarts, reloads and clients that come and go: memory and descriptors must stay flat."""
import socket
import statistics

from lab.core import Lab, wait_until
from rig import Node, Targets, scaled, strategies

ROUNDS = max(scaled(60), 6)
OBJECTS = 20_000
CLIENTS = 20
MAX_GROWTH = 1.03


def disturb(node):
    """Clients of every kind, none of which ends tidily."""
    for _ in range(CLIENTS):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(node.socket)
            client.sendall(b"status\nlookup http://example.org/\nadd http://example.org/cut-sho")
        with socket.create_connection((node.host, node.port)) as reader:
            reader.sendall(b"GET /v1/stream HTTP/1.1\r\nHost: soak\r\n\r\n")
            assert reader.recv(12) == b"HTTP/1.1 200"
    for path in "/metrics", "/v1/digest", "/":
        assert node.http(path).status == 200
    node.ctl("reload")
    node.ctl("resync", "steady")


def soak(lab, strategy):
    """Gives the memory and descriptors of the two lasting nodes after each round."""
    flags = "--strategy", strategy, "--budget", 10, "--segment-time", 1, "--full-digests", "100k"
    node = Node(lab, "soaked", *flags, "--state-dir", lab.new_dir("state"))
    steady = Node(lab, "steady", *flags, first=1 << 30)
    flapping = Node(lab, "flapping", *flags, first=2 << 30)
    nodes = [node, steady, flapping]
    for each in nodes:
        each.follow(nodes).start().fill(OBJECTS)
    for _ in range(ROUNDS):
        flapping.kill()
        flapping.first = flapping.end
        flapping.start().fill(OBJECTS)
        disturb(node)
        node.churn(2 * OBJECTS)
        steady.churn(2 * OBJECTS)
        for each in node, steady:  # which spares the wait that a flapping sibling has earned
            each.ctl("resync", "flapping")
        for each in nodes:
            each.wait_for_siblings()
        wait_until(lambda: node.status()["readers"] == 2, "the readers that left to be noticed")
        yield [(each.memory(), each.descriptors()) for each in (node, steady)]
    node.settle()
    steady.wait_to_know(node.name, node.sample(1000))


def main():
    targets = Targets()
    print(f"{ROUNDS} rounds, each with {8 * OBJECTS:,} events, {2 * CLIENTS} broken connections, "
          "a reload and a sibling's restart.\nThe last third against the one before")
    for strategy in strategies():
        with Lab() as lab:
            rounds = list(soak(lab, strategy))
        thirds = rounds[ROUNDS // 3:-(ROUNDS // 3)], rounds[-(ROUNDS // 3):]
        for i, name in enumerate(("the disturbed node", "its sibling")):
            (memory, files), (last_memory, last_files) = (
                [statistics.median_low(r[i][field] for r in third) for field in (0, 1)]
                for third in thirds)
            targets.at_most(f"{strategy}, {name}: {memory / 1e6:.1f} MB, then "
                            f"{last_memory / 1e6:.1f} MB", last_memory / memory, MAX_GROWTH,
                            "times")
            targets.at_most(f"{strategy}, {name}: {files} descriptors, then more by",
                            last_files - files, 0, any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
