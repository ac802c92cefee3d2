"""For doc/results.md: the share of a perfect digest's gain that each strategy gets in a mesh."""
from lab.results import mesh_results
from rig import Targets

ROWS = (("scarab.keys.xz", 4000), ("web12.keys.xz", 500), ("bu95.squid.log.xz", 2000))
NODES = (2, 3, 4, 8, 16, 32, 64)
STRATEGIES = ("cab", "cab-fp")


def main():
    print("| Trace | Objects | Strategy | " + " | ".join(map(str, NODES)) + " |")
    cab_gains = {}
    for trace, capacity in ROWS:
        results = {nodes: mesh_results(trace, capacity, nodes, STRATEGIES) for nodes in NODES}
        for strategy in STRATEGIES:
            cells = (f"{results[nodes][strategy]['gain']:.0%}" for nodes in NODES)
            print(f"| {trace} | {capacity:,} | {strategy} | {' | '.join(cells)} |", flush=True)
        cab_gains |= {(trace, nodes): 100 * results[nodes]["cab"]["gain"] for nodes in NODES}

    targets = Targets()
    for nodes in 4, 8, 16:
        targets.at_least(f"cab's share of the gain on Scarab, at {nodes} nodes",
                         cab_gains["scarab.keys.xz", nodes], 45, "%", any_size=True)
    targets.at_least("its least share, where 0 is no peering", min(cab_gains.values()), 0, "%",
                     any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
