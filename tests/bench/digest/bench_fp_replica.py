"""What a set of fingerprints costs its reader, beside a Bloom filter that is about as exact."""
import json
import subprocess

from lab.core import BUILD, Lab
from rig import Targets, scaled

KINDS = (("Bloom filter", "cab", 15), ("fingerprints", "cab-fp"))  # 15 bits is CAB's largest
FIGURES = (("false_percent", "false positives", "%"),
           ("absent_ns", "a lookup of an absent key", "ns"),
           ("cached_ns", "a lookup of a cached key", "ns"),
           ("mixed_ns", "a lookup, half of each", "ns"),
           ("patch_us", "a patch that replaces 16 objects", "us"),
           ("full_bytes_per_object", "a full digest, for each object", "bytes"),
           ("snapshot_ms", "writing that", "ms"),
           ("join_ms", "reading it", "ms"))


def replica_cost(*args, stdout=None):
    done = subprocess.run([BUILD / "tests/bench/replica-cost", *map(str, args)], stdout=stdout,
                          stderr=subprocess.PIPE, text=True)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stderr.splitlines()]


def measure(objects):
    with Lab() as lab:
        paths, figures = [lab.dir / strategy for _, strategy, *_ in KINDS], []
        for path, (_, *arguments) in zip(paths, KINDS):
            with open(path, "wb") as messages:
                figures += replica_cost("publish", objects, *arguments, stdout=messages)
        return [dict(ours, **theirs, full_bytes_per_object=ours["full_bytes"] / objects)
                for ours, theirs in zip(figures, replica_cost("follow", objects, *paths))]


def main():
    targets = Targets()
    patch_us = []
    for objects in (scaled(1_000_000), scaled(10_000_000)):
        bloom, prints = measure(objects)
        print(f"\n{f'{objects:,} objects':<46}" + "".join(f"{kind[0]:>15}" for kind in KINDS))
        for key, what, unit in FIGURES + (("bytes_per_object", "memory for each object", "bytes"),):
            print(f"{what:<46}{bloom[key]:>15.2f}{prints[key]:>15.2f} {unit}")
        targets.at_most("a lookup, half of each, against the Bloom filter's",
                        prints["mixed_ns"] / bloom["mixed_ns"], 2, "times")
        targets.at_most("memory for each object", prints["bytes_per_object"], 8, "bytes")
        patch_us.append(prints["patch_us"])
    targets.at_most("a small patch, in a set ten times as large", patch_us[1] / patch_us[0], 3,
                    "times")
    targets.exit()


if __name__ == "__main__":
    main()
