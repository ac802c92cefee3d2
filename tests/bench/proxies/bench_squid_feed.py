"""What following a large ufs store adds to peerd: memory for each object, and time at start."""
import os
import struct

from lab.core import Lab
from rig import Node, Targets, scaled

OBJECTS = scaled(10_000_000)


def write_swap_state(path):
    record = struct.Struct("=B3xi5qHH16s4x")
    with open(path, "wb") as out:
        out.write(struct.pack("=B3xii60x", 3, 2, record.size))
        out.writelines(record.pack(1, n, 0, 0, 4_000_000_000, 0, 1, 1, 0, os.urandom(16))
                       for n in range(OBJECTS))


def main():
    targets = Targets()
    with Lab() as lab:
        write_swap_state(lab.dir / "swap.state")
        node = Node(lab, "A", "--squid-swap-state", lab.dir / "swap.state").start()
        assert node.status()["objects"] == OBJECTS
        targets.note(f"CPU time to load {OBJECTS:,} objects from swap.state",
                     node.cpu_ns() / 1e9, "s")
        targets.at_most("peak memory for each, the feed's included",
                        node.memory("VmHWM") / OBJECTS, 64, "bytes")
    targets.exit()


if __name__ == "__main__":
    main()
