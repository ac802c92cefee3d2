"""digest-replay's speed and memory. CABDIGEST_CACHESIM may name libCacheSim's `cachesim`."""
import collections
import json
import lzma
import os
import re
import subprocess
import time

from lab.core import SHARED, Lab, program, system_program
from lab.traces import zipf
from rig import Targets

P3 = SHARED / "traces/arc-P3.lis.xz"
CAPACITY = 16000
CAB = ["--capacity", CAPACITY, "--strategy", "cab"]
AGAINST_HASHING = ("scarab.keys.xz", 4000, 1.05, 0.40), ("web12.keys.xz", 500, 1.12, 0.55)

Usage = collections.namedtuple("Usage", "seconds cpu_seconds kilobytes output")


def measure_once(lab, command):
    """GNU time gives the peak memory, since a child of ours would start with our own."""
    started = time.monotonic()
    output = subprocess.run([system_program("time"), "-o", "usage", "-f", "%U %S %M",
                             *map(str, command)], cwd=lab.dir, check=True, text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.DEVNULL).stdout
    seconds = time.monotonic() - started
    user, system, kilobytes = map(float, (lab.dir / "usage").read_text().split())
    return Usage(seconds, user + system, kilobytes, output)


def measure(lab, *command, runs=3):
    return min(measure_once(lab, command) for _ in range(runs))


def replay(lab, *args, **options):
    return measure(lab, program("digest-replay"), *args, **options)


def write_trace(path):
    """One key a line: P3's blocks, or as many Zipf keys where that is absent."""
    if P3.exists():
        with lzma.open(P3, "rt") as lines:
            runs = [map(int, line.split()[:2]) for line in lines]
        keys = [key for start, count in runs for key in range(start, start + count)]
    else:
        keys = zipf(4000000, 800000, seed=1, skew=0.6)
    path.write_text("".join(f"{key}\n" for key in keys))
    print(f"{'P3' if P3.exists() else 'Zipf'}: {len(keys):,} requests, {CAPACITY:,} objects")
    return len(keys)


def race_cachesim(lab, targets, trace, ours):
    path = os.environ.get("CABDIGEST_CACHESIM")
    if not path:
        print("skip the comparison with libCacheSim: CABDIGEST_CACHESIM is not set")
        return
    theirs = measure(lab, os.path.abspath(path), trace, "txt", "lru", CAPACITY,
                     "--ignore-obj-size", 1)
    misses = float(re.search(r"miss ratio ([\d.]+)", theirs.output)[1])
    hits = float(re.search(r"([\d.]+)% hits", ours.output)[1])
    assert abs(100 * (1 - misses) - hits) < 0.1, "the two did not simulate the same cache"
    targets.note("cachesim, LRU alone", theirs.seconds, "s")
    targets.at_least("our speed, over cachesim's", theirs.seconds / ours.seconds, 2, "times")
    targets.note("the same by CPU time", theirs.cpu_seconds / ours.cpu_seconds, "times")


def time_the_grid(lab, targets, trace):
    model = [trace, "--capacity", CAPACITY, "--accounting", "model", "--strategy"]
    single, grid = replay(lab, *model, "cab"), replay(lab, *model, "best-static", runs=1)
    targets.at_most("best-static's grid, in single runs", grid.seconds / single.seconds, 100)
    targets.at_most("the same by CPU time", grid.cpu_seconds / single.cpu_seconds, 100)


def lengthen(lab, targets, trace, short):
    """Each copy has keys of its own, so the objects are ten times as many too."""
    text = trace.read_text()
    with open(lab.dir / "long.txt", "w") as out:
        for copy in range(10):
            out.write(text.replace("\n", f"{copy}\n"))
    long = replay(lab, lab.dir / "long.txt", *CAB)
    targets.at_most("time, at ten times the log", long.seconds / short.seconds, 11, "times")
    targets.note("peak memory", short.kilobytes / 1000, "MB")
    targets.at_most("peak memory, at ten times the log", long.kilobytes / short.kilobytes, 1.05,
                    "times")


def lengthen_in_a_mesh(lab, targets):
    """The generator's news and one-off objects make the objects ten times as many too."""
    mesh = ["--nodes", 4, "--capacity", 4000, "--strategy", "cab-fp", "--keep", "hot", "--collapse",
            5, "--origin-time", 0.3, "--delay", 0.001, "--ttl", 3600]
    short, long = (replay(lab, "--generate", n, *mesh, runs=1) for n in ("500k", "5M"))
    targets.note("a mesh's peak memory", short.kilobytes / 1000, "MB")
    targets.at_most("the same, at ten times the log", long.kilobytes / short.kilobytes, 1.05,
                    "times")


def race_hashing(lab, targets):
    for name, capacity, most_fetches, most_hops in AGAINST_HASHING:
        trace = SHARED / "traces" / name
        if not trace.exists():
            print(f"skip {name}, which is absent")
            continue
        output = replay(lab, trace, "--nodes", 4, "--capacity", capacity, "--rate", 100, "--keep",
                        "hot", "--collapse", 5, "--strategy", "cab-fp,consistent-hash", "--json",
                        runs=1).output
        ours, hashing = json.loads(output)["results"]
        for field, limit in ("origin_fetches", most_fetches), ("sibling_requests", most_hops):
            targets.at_most(f"{name}: {field}, over hashing's", ours[field] / hashing[field], limit)


def main():
    targets = Targets()
    with Lab() as lab:
        trace = lab.dir / "trace.txt"
        requests = write_trace(trace)
        ours = replay(lab, trace, *CAB)
        targets.note("cab over LRU", ours.seconds, "s")
        targets.note("that is, in requests a second", requests / ours.seconds / 1e6, "million")
        race_cachesim(lab, targets, trace, ours)
        time_the_grid(lab, targets, P3 if P3.exists() else trace)
        lengthen(lab, targets, trace, ours)
        lengthen_in_a_mesh(lab, targets)
        race_hashing(lab, targets)
    targets.exit()


if __name__ == "__main__":
    main()
