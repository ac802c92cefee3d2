"""What a link really carries: two daemons in a network namespace, fed Scarab in real time."""
import collections
import json
import pathlib
import subprocess
import sys
import time

from lab.core import Lab, shared, shell, system_program
from lab.peerd import Peerd
from lab.traces import shared_keys
from rig import Targets, scaled, strategies

TRACE = "scarab.keys.xz"
CAPACITY = 4000
REQUESTS = scaled(120_000)  # three segments
REQUESTS_PER_S = 1000
IDLE_BYTES_PER_S = 64       # peerd's default, as is the miss penalty
MISS_PENALTY = 3
OVERHEADS = (0, 104)


def loopback_counts():
    """The IP bytes and packets so far, in both directions."""
    lines = pathlib.Path("/proc/self/net/dev").read_text().splitlines()
    counts = next(line.split(":")[1] for line in lines if line.split(":")[0].strip() == "lo")
    return [int(word) for word in counts.split()[:2]]


def play(publisher, reader, urls):
    """Looks each URL up at the reader, then serves it from an LRU cache. Returns the excess."""
    events, queries = publisher.connect(), reader.connect()
    cache, excess, started = collections.OrderedDict(), 0, time.monotonic()
    with queries.makefile("rb") as replies:
        for number, url in enumerate(urls):
            time.sleep(max(started + number / REQUESTS_PER_S - time.monotonic(), 0))
            queries.sendall(f"lookup {url}\n".encode())
            said_yes = {b"ok west\n": True, b"ok -\n": False}[replies.readline()]
            lines = f"get {url}\n"
            if url in cache:
                excess += 0 if said_yes else MISS_PENALTY - 1
                cache.move_to_end(url)
            else:
                excess += said_yes
                if len(cache) == CAPACITY:
                    lines += f"del {cache.popitem(last=False)[0]}\n"
                cache[url] = None
                lines += f"add {url}\n"
            events.sendall(lines.encode())
    return excess / len(urls)


def measure(strategy, overhead):
    """Runs alone in its namespace, where the digest's stream is all that uses the interface."""
    shell(system_program("ip"), "link", "set", "lo", "up", "mtu", 1500)
    urls = [f"http://example.org/{key}" for key in shared_keys(TRACE, REQUESTS)]
    with Lab() as lab:
        publisher = Peerd(lab, "west", "--strategy", strategy, "--capacity", CAPACITY,
                          "--packet-overhead", overhead).start()
        reader = Peerd(lab, "east", f"--sibling=west={publisher.url}").start()
        reader.wait_for_siblings()
        before, started = loopback_counts(), time.monotonic()
        excess = play(publisher, reader, urls)
        seconds = time.monotonic() - started
        ip_bytes, packets = (now - then for now, then in zip(loopback_counts(), before))
    return {"bytes": (ip_bytes - IDLE_BYTES_PER_S * seconds) / len(urls),
            "packets": packets / len(urls), "excess": excess, "rate": len(urls) / seconds}


def main():
    shared(f"traces/{TRACE}")
    command = [system_program("unshare"), "--net", "--map-root-user", sys.executable, "-B",
               __file__]
    runs = [(strategy, overhead) for strategy in strategies() for overhead in OVERHEADS]
    children = [subprocess.Popen([*command, strategy, str(overhead)], stdout=subprocess.PIPE)
                for strategy, overhead in runs]
    outputs = [child.communicate()[0] for child in children]
    if any(child.returncode for child in children):
        sys.exit("a run failed; this benchmark needs the right to make network namespaces")
    results = dict(zip(runs, map(json.loads, outputs)))

    print(f"{REQUESTS:,} requests of Scarab at {CAPACITY:,} objects, with a budget of 2.5")
    print("| Strategy | packet-overhead | IP bytes a request | Packets a request | Excess |")
    for (strategy, overhead), r in results.items():
        print(f"| {strategy} | {overhead} | {r['bytes']:.2f} | {r['packets']:.3f} "
              f"| {r['excess']:.3f} |")
    targets = Targets()
    targets.at_least("requests a second, in the slowest run",
                     min(r["rate"] for r in results.values()), 0.95 * REQUESTS_PER_S)
    for strategy in strategies():
        targets.at_most(f"{strategy}, packets charged: IP bytes a request beyond the idle rate",
                        results[strategy, 104]["bytes"], 2.75, "bytes")
    if ("cab-fp", 104) in results:
        targets.at_most("cab-fp, packets charged: excess at the reader",
                        results["cab-fp", 104]["excess"], 0.10)
    targets.exit()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main()
