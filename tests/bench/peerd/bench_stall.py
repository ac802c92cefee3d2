"""The longest that a lookup waits at 10 million objects, on the publisher and on its readers.

The budget is lavish and segments are short, so that the digest is the largest that there can be.
That is the worst case for memory too.
"""
import contextlib
import multiprocessing
import time

from lab.core import Lab, wait_until
from rig import Node, Targets, scaled, strategies, url_of

OBJECTS = scaled(10_000_000)
DEADLINE_MS = 100  # the Squid helper's


def probe(node, stop, worst):
    """Asks every millisecond. `worst` gets the longest wait, and the most CPU that any one took."""
    connection = node.connect()
    replies = connection.makefile("rb")
    with open(node.proc("schedstat"), "rb", buffering=0) as loop_thread:
        def cpu_ms():
            loop_thread.seek(0)
            return int(loop_thread.read().split()[0]) / 1e6

        while not stop.wait(0.001):
            started, cpu_before_ms = time.monotonic(), cpu_ms()
            connection.sendall(f"lookup {url_of(0)}\n".encode())
            assert replies.readline().startswith(b"ok ")
            worst[0] = max(worst[0], 1000 * (time.monotonic() - started))
            worst[1] = max(worst[1], cpu_ms() - cpu_before_ms)


@contextlib.contextmanager
def watching(targets, phase, *nodes):
    fork = multiprocessing.get_context("fork")
    stop = fork.Event()
    worsts = [fork.Array("d", 2, lock=False) for _ in nodes]
    probes = [fork.Process(target=probe, args=(n, stop, w)) for n, w in zip(nodes, worsts)]
    for process in probes:
        process.start()
    try:
        yield
    finally:
        stop.set()
        for process in probes:
            process.join()
    for node, process, (wait_ms, cpu_ms) in zip(nodes, probes, worsts):
        assert process.exitcode == 0 and wait_ms > 0, f"{node.name} did not answer"
        targets.at_most(f"{phase}, on the {node.name} (CPU {cpu_ms:.0f} ms)", wait_ms, DEADLINE_MS,
                        "ms")


def force_snapshot(node, state):
    """Grows the state's file, by changes to one object, until a snapshot has replaced it."""
    connection = node.connect()
    pair = b"add-until 4000000000 http://a.test/\nadd-until 4000000001 http://a.test/\n"
    old = state.stat().st_ino

    def replaced():
        connection.sendall(pair * (OBJECTS // 50))
        return state.stat().st_ino != old
    wait_until(replaced, "a snapshot of the state", 300)


def measure(lab, strategy, targets):
    node = Node(lab, "publisher", "--strategy", strategy, "--budget", 100, "--segment-time", 1,
                "--state-dir", lab.new_dir("state")).start()
    reader = Node(lab, "reader").follow([node]).start()
    reader.wait_for_siblings()

    def catch_up(follower):
        node.settle()
        follower.wait_to_know(node.name, node.sample(1000), 120)

    with watching(targets, f"{strategy}, filling", node, reader):
        node.fill(OBJECTS)
        catch_up(reader)
    targets.at_most(f"{strategy}, peak memory for each object, with a digest of "
                    f"{node.status()['size_bits'] / 8e6:.0f} MB",
                    node.memory("VmHWM") / OBJECTS, 64, "bytes")

    with watching(targets, f"{strategy}, a resize", node, reader):
        capacity = node.status()["capacity"]
        wait_until(lambda: node.fill(OBJECTS // 50) and node.status()["capacity"] > capacity,
                   "the capacity to follow", 120)
        node.churn(OBJECTS // 50)
        catch_up(reader)

    with watching(targets, f"{strategy}, a snapshot of the state", node):
        force_snapshot(node, lab.dir / "state/state")

    settings = lab.dir / "joiner.conf"
    settings.write_text("")
    joiner = Node(lab, "joiner", "--config", settings).start()
    with watching(targets, f"{strategy}, a join", node, joiner):
        assert node.http("/v1/digest").status == 200  # which no older digest can stand in for
        settings.write_text(f"sibling = {node.name}={node.url}\n")
        joiner.ctl("reload")
        catch_up(joiner)


def main():
    targets = Targets()
    print(f"The longest wait of a lookup, at {OBJECTS:,} objects and more")
    for strategy in strategies():
        with Lab() as lab:
            measure(lab, strategy, targets)
    targets.exit()


if __name__ == "__main__":
    main()
