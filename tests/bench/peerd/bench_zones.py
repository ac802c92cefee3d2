"""48 peerds in three zones that share only purges, beside a mesh of 16: what a node sends."""
import random
import statistics
import time

from lab.core import Lab, wait_until
from lab.leases import join, total
from lab.recommended import as_set_up
from rig import Node, Targets, scaled

ZONE_NODES = max(scaled(16), 2)
ZONES = 3
ROUNDS = 600  # each has one request for every node
ROUND_S = 0.03
OBJECTS = 5000


def request(node, url, held):
    """Returns the names of the siblings that it was offered."""
    if url in held:
        node.send(f"hit {url}")
        return []
    held.add(url)
    source = node.acquire(url).split()
    node.send(f"miss {url}", f"add {url}")
    return source[2].split(",") if len(source) > 2 else []


def sent_bytes(nodes):
    """The mean node's: its digest to all of its readers, its leases, and all of its channel."""
    states = [node.status() for node in nodes]
    return [statistics.mean(column) for column in zip(*[
        (s["sent_bytes"] * s["readers"], s["lease_sent_bytes"], s["channel_sent_bytes"])
        for s in states])]


def serve(nodes):
    """Every zone gets the same requests. Returns how many offers were near, and how many far."""
    chance = random.Random(1)
    held = {node: set() for node in nodes}
    offers = [0, 0]
    started = time.monotonic()
    for turn in range(ROUNDS):
        time.sleep(max(started + turn * ROUND_S - time.monotonic(), 0))
        wanted = [f"http://example.test/{int(OBJECTS ** chance.random())}"
                  for _ in range(ZONE_NODES)]
        for i, node in enumerate(nodes):
            for name in request(node, wanted[i % ZONE_NODES], held[node]):
                offers[name.split("-")[0] != node.name.split("-")[0]] += 1
    return offers


def nodes_reached_by_a_purge(nodes):
    for node in nodes[1:]:
        assert node.query("subscribe-purges") == "ok"
    nodes[0].tell("purge http://example.test/1")
    wait_until(lambda: total(nodes, "purges_received") >= len(nodes) - 1, "the purge")
    return 1 + sum(node.tell() or "purge" in node.notices for node in nodes[1:])


def measure(zones, targets):
    with Lab() as lab:
        nodes = join([as_set_up(Node(lab, f"z{zone}-{i}"), zone=f"z{zone}", zone_cost=100)
                      for zone in range(zones) for i in range(ZONE_NODES)])
        for node in nodes:
            node.greet().peerd.wait_for_siblings()
        before, started = sent_bytes(nodes), time.monotonic()
        near, far = serve(nodes)
        digest, leases, channel = (b - a for a, b in zip(before, sent_bytes(nodes)))
        name = f"{len(nodes)} nodes"
        targets.note(f"{name}: a node's digest bytes", digest)
        targets.note(f"{name}: its lease bytes", leases)
        targets.note(f"{name}: its other bytes a second, mostly heartbeats",
                     (channel - leases) / (time.monotonic() - started))
        targets.note(f"{name}: its memory", nodes[0].peerd.memory() / 1e6, "MB")
        targets.note(f"{name}: its descriptors", nodes[0].peerd.descriptors())
        targets.at_least(f"{name}: offers within a zone", near, 1, any_size=True)
        targets.at_most(f"{name}: offers across zones", far, 0, any_size=True)
        targets.at_least(f"{name}: those that a purge reached", nodes_reached_by_a_purge(nodes),
                         len(nodes), any_size=True)
        return digest + leases


def main():
    targets = Targets()
    one, several = measure(1, targets), measure(ZONES, targets)
    targets.at_most("digest and lease bytes in three zones, over those in one", several / one, 1.2)
    targets.exit()


if __name__ == "__main__":
    main()
