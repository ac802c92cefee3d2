"""How fast peerd takes events from its socket, against bare MD5 over the same URLs."""
import statistics

from lab.core import Lab
from rig import URL_BYTES, Node, Targets, scaled, socket_load, strategies

OBJECTS = scaled(250_000)
ROUNDS = 3


def start_node(lab, name, strategy, url_bytes=URL_BYTES):
    node = Node(lab, name, "--strategy", strategy, url_bytes=url_bytes).start()
    Node(lab, f"{name}-reader").follow([node]).start().wait_for_siblings()
    node.fill(OBJECTS)
    node.churn(5 * OBJECTS)  # past the first segment, so that the controller has made its choice
    return node


def event_ns(node):
    """The daemon's CPU time for one event, while all of its objects are replaced."""
    before_ns = node.cpu_ns()
    events, _ = node.churn(OBJECTS)
    return (node.cpu_ns() - before_ns) / events


def measure(lab, strategy, url_bytes):
    """The CPU time of one event, and of one hash, in the median round."""
    node = start_node(lab, "fed", strategy, url_bytes)
    rounds = []
    for _ in range(ROUNDS):
        hashes, md5_ns = socket_load("md5", node.end, OBJECTS, OBJECTS, url_bytes)
        rounds.append((event_ns(node), md5_ns / hashes))
    assert node.status()["objects"] == OBJECTS
    return statistics.median_low((md5 / event, event, md5) for event, md5 in rounds)[1:]


def main():
    targets = Targets()
    print(f"Rate of events against that of MD5, at {OBJECTS:,} objects, with one reader")
    for strategy in strategies():
        for url_bytes in 80, 40:  # two blocks of MD5, and one
            with Lab() as lab:
                ours_ns, md5_ns = measure(lab, strategy, url_bytes)
            targets.at_least(f"{strategy}, URLs of {url_bytes} bytes: an event {ours_ns:.0f} ns, "
                             f"MD5 {md5_ns:.0f} ns", md5_ns / ours_ns, 1 / 3)
    targets.exit()


if __name__ == "__main__":
    main()
