"""The experiments behind doc/measuring/results.md, for the tests and the benchmarks."""
import collections
import itertools
import lzma

from lab.core import shared
from lab.traces import reference, replay, shared_keys

POLICIES = "lru,w-tinylfu,frd,hyperbolic"

Change = collections.namedtuple("Change", "to during after steady")


def capacities():
    """The rows of model-costs.tsv: for each trace, the excess of CAB at each capacity."""
    rows = collections.defaultdict(dict)
    for row in reference("model-costs.tsv"):
        rows[row["file"]][int(row["capacity"])] = float(row["cab_excess"])
    return rows


def excess_ratios(path, sizes, budgets, policies):
    """For each cell: cab-fp's result, and its excess over our own cab's."""
    results = replay(path, "--strategy", "cab,cab-fp", "--capacity", sizes,
                     "--budget", budgets, "--policy", policies, timeout=3600)["results"]

    def cell(result):
        return result["policy"], result["capacity"], result["budget"]
    cab_excess = {cell(r): r["excess"] for r in results if r["strategy"] == "cab"}
    return [(dict(r, cab_excess=cab_excess[cell(r)]), r["excess"] / cab_excess[cell(r)])
            for r in results if r["strategy"] == "cab-fp"]


def blocks(name, count):
    with lzma.open(shared("traces/" + name), "rt") as lines:
        runs = (map(int, line.split()[:2]) for line in lines)
        every = (f"block{n}" for start, length in runs for n in range(start, start + length))
        return list(itertools.islice(every, count))


def recovery(capacity, segments):
    """Plays P3, Scarab and P3, each for so many segments, and gives the excess after each change.

    A trace's own segments differ fourfold. So the steady excess is taken on the very same requests
    as that of the segment after the change, in a run that reached them from more of the same trace.
    """
    length = 10 * capacity * segments
    p3, scarab = blocks("arc-P3.lis.xz", length), shared_keys("scarab.keys.xz", length)

    def excesses(*traces):
        report = replay("-", "--strategy", "cab-fp", "--capacity", capacity, "--timeline",
                        stdin="\n".join(itertools.chain(*traces)))
        return [segment["excess"] for segment in report["timeline"]]
    changing = excesses(p3, scarab, p3)
    return [Change(name, changing[at], changing[at + 1],
                   excesses(keys, keys[:20 * capacity])[segments + 1])
            for name, keys, at in (("Scarab", scarab, segments), ("P3", p3, 2 * segments))]


def mesh_results(trace, capacity, nodes, strategies, *flags):
    """Each strategy's result, with `gain`: its share of what a perfect digest saves in cost."""
    report = replay(shared("traces/" + trace), "--nodes", nodes, "--capacity", capacity,
                    "--strategy", ",".join([*strategies, "perfect", "none"]), *flags, timeout=3600)
    results = {r["strategy"]: r for r in report["results"]}
    none, perfect = results["none"]["cost"], results["perfect"]["cost"]
    return {name: dict(r, gain=(none - r["cost"]) / (none - perfect))
            for name, r in results.items()}
