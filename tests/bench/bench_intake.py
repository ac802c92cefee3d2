"""How fast peerd takes events from its socket, against bare MD5 over the same URLs."""
import statistics

from lab.core import Lab
from rig import Node, Verdicts, scaled, socket_load, strategies

OBJECTS = scaled(250_000)
ROUNDS = 3


def measure(lab, strategy, url_bytes):
    """The CPU time of one event, and of one hash, in the median round."""
    node = Node(lab, "fed", "--strategy", strategy, url_bytes=url_bytes).start()
    Node(lab, "reader").follow([node]).start().wait_for_siblings()
    node.fill(OBJECTS)
    node.churn(5 * OBJECTS)  # past the first segment, so that the controller has made its choice
    rounds = []
    for _ in range(ROUNDS):
        _, md5_ns = socket_load("md5", node.end, OBJECTS, OBJECTS, url_bytes)
        before_ns = node.cpu_ns()
        events, _ = node.churn(OBJECTS)
        rounds.append(((node.cpu_ns() - before_ns) / events, md5_ns / events))
    assert node.status()["objects"] == OBJECTS
    return statistics.median_low((md5 / event, event, md5) for event, md5 in rounds)[1:]


def main():
    verdicts = Verdicts()
    print(f"Rate of events against that of MD5, at {OBJECTS:,} objects, with one reader")
    for strategy in strategies():
        for url_bytes in 80, 40:  # two blocks of MD5, and one
            with Lab() as lab:
                event_ns, md5_ns = measure(lab, strategy, url_bytes)
            verdicts.at_least(f"{strategy}, URLs of {url_bytes} bytes: an event {event_ns:.0f} ns, "
                              f"MD5 {md5_ns:.0f} ns", md5_ns / event_ns, 1 / 3)
    verdicts.exit()


if __name__ == "__main__":
    main()
