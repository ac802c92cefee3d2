"""For doc/measuring/results.md: the share of a perfect digest's gain that cab gets in a mesh."""
from lab.results import mesh_results
from rig import Targets

ROWS = (("scarab.keys.xz", 4000), ("web12.keys.xz", 500), ("bu95.squid.log.xz", 2000))
NODES = (2, 4, 8, 16, 32, 64)


def main():
    print("| Nodes | " + " | ".join(f"{trace}, {capacity:,}" for trace, capacity in ROWS) + " |")
    cab_gains = {}
    for nodes in NODES:
        for trace, capacity in ROWS:
            cab = mesh_results(trace, capacity, nodes, ["cab"])["cab"]
            cab_gains[trace, nodes] = 100 * cab["gain"]
        cells = (f"{cab_gains[trace, nodes]:.0f}%" for trace, _ in ROWS)
        print(f"| {nodes} | {' | '.join(cells)} |", flush=True)

    targets = Targets()
    for nodes in 4, 8, 16:
        targets.at_least(f"cab's share of the gain on Scarab, at {nodes} nodes",
                         cab_gains["scarab.keys.xz", nodes], 45, "%", any_size=True)
    targets.at_least("its least share, where 0 is no peering", min(cab_gains.values()), 0, "%",
                     any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
