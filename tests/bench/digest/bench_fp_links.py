"""For doc/measuring/results.md: the headline table, with packets charged and messages delayed."""
import statistics

from lab.core import shared
from lab.results import capacities, mesh_results
from lab.traces import replay

STRATEGIES = ("cab", "cab-fp")
RATE = 1000  # requests a second to each cache, also in place of a log's own times
NODES = 4
BLOCK_TRACES = {"arc-P3.lis.xz": [16000]}
LINKS = ((0, 0), (0, 1), (0, 50), (104, 0), (104, 50))  # overhead, delay in ms


def one_cache(traces, flags):
    """For each trace at each of its sizes, each strategy's result."""
    rows = []
    for name, sizes in traces.items():
        results = replay(shared("traces/" + name), "--strategy", ",".join(STRATEGIES),
                         "--capacity", ",".join(map(str, sizes)), "--rate", RATE, *flags,
                         timeout=3600)["results"]
        rows += [{r["strategy"]: r for r in results if r["capacity"] == size} for size in sizes]
    return rows


def mesh(flags):
    results = mesh_results("scarab.keys.xz", 4000, NODES, STRATEGIES, "--rate", NODES * RATE,
                           *flags)
    return [{s: dict(results[s], excess=results[s]["cost"] - results["perfect"]["cost"])
             for s in STRATEGIES}]


def cell(rows):
    cab, fp = (statistics.geometric_mean(row[s]["excess"] for row in rows) for s in STRATEGIES)
    return f"{fp:.4f} / {cab:.3f} = {fp / cab:.2f}"


def main():
    web_traces = {name: sizes for name, sizes in capacities().items() if "arc-" not in name}
    print("cab-fp's excess over cab's, as geometric means")
    print("| packet-overhead | Delay, ms | Web traces | Mesh | P3 |")
    for overhead, delay_ms in LINKS:
        flags = "--packet-overhead", overhead, "--delay", delay_ms / 1000
        cells = map(cell, (one_cache(web_traces, flags), mesh(flags),
                           one_cache(BLOCK_TRACES, flags)))
        print(f"| {overhead} | {delay_ms} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
