"""The time and memory that 10 million objects take, against 1 million, with default settings."""
import statistics

from lab.core import Lab
from rig import Node, Targets, scaled, strategies

SMALL = scaled(1_000_000)
LARGE = 10 * SMALL


def fill(strategy, objects):
    """From a cold start until a reader knows them all: the publisher's CPU time, and both peaks."""
    with Lab() as lab:
        node = Node(lab, "large", "--strategy", strategy).start()
        reader = Node(lab, "reader").follow([node]).start()
        reader.wait_for_siblings()
        before_ns = node.cpu_ns()
        node.fill(objects)
        cpu_s = (node.cpu_ns() - before_ns) / 1e9
        assert node.status()["objects"] == objects
        node.settle()
        reader.wait_to_know(node.name, node.sample(1000))
        return cpu_s, node.memory("VmHWM"), reader.memory("VmHWM")


def main():
    targets = Targets()
    print(f"A request and an admission for each of {SMALL:,} objects, and of {LARGE:,}")
    for strategy in strategies():
        small_s = [fill(strategy, SMALL)[0] for _ in range(2)]
        large_s, peak, reader_peak = fill(strategy, LARGE)
        small_s = statistics.mean(small_s + [fill(strategy, SMALL)[0] for _ in range(2)])
        targets.at_most(f"{strategy}, CPU time: {large_s:.2f} s against {small_s:.2f} s",
                        large_s / small_s, 12, "times")
        targets.at_most(f"{strategy}, the publisher's peak memory for each object",
                        peak / LARGE, 64, "bytes")
        targets.note(f"{strategy}, the reader's", reader_peak / LARGE, "bytes")
    targets.exit()


if __name__ == "__main__":
    main()
