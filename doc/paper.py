"""Reproduces the CAB paper's main table, in Markdown, for the traces that you have."""
import argparse
import csv
import json
import pathlib
import re
import subprocess
import sys

TOP = pathlib.Path(__file__).resolve().parents[1]
STRATEGIES = ["cab", "best-static", "cache-first"]
POLICIES = ["lru", "w-tinylfu", "frd", "hyperbolic"]
CAPACITIES = [4000, 16000, 64000]

Published = dict[tuple[str, str, int, str], float]  # costs by trace, policy, capacity and strategy


def measure(program: str, trace: pathlib.Path, policy: str) -> dict[tuple[int, str], float]:
    """Costs by capacity and strategy. One policy at a time keeps the grids' memory down."""
    done = subprocess.run(
        [program, "--json", "--accounting", "model", "--policy", policy,
         "--capacity", ",".join(map(str, CAPACITIES)), "--strategy", ",".join(STRATEGIES),
         "--", trace], stdout=subprocess.PIPE)
    if done.returncode != 0:
        sys.exit(done.returncode)
    return {(r["capacity"], r["strategy"]): r["cost"] for r in json.loads(done.stdout)["results"]}


def read_published(path: str) -> Published:
    with open(path, newline="", encoding="utf-8-sig") as table:
        return {(row["trace"], row["policy"], int(row["capacity"]), strategy):
                float(row[strategy.replace("-", "_")])
                for row in csv.DictReader(table, delimiter="\t") for strategy in STRATEGIES}


def name_of(trace: pathlib.Path, published: Published) -> str:
    """The paper's name for the trace, if that is a word of the file's name."""
    words = re.split(r"[^a-z0-9]+", trace.name.lower())
    return next((key[0] for key in published if key[0].lower() in words), trace.name)


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |", flush=True)


def print_table(program: str, traces: list[pathlib.Path], published: Published) -> int:
    """Returns how many cells are more than 1% off for LRU, or 3% for another policy."""
    headings = [cell for strategy in STRATEGIES
                for cell in ([strategy, "published", "off"] if published else [strategy])]
    print_row("Trace", "Policy", "Objects", *headings)
    print("|---|---|" + "--:|" * (1 + len(headings)))
    misses = 0
    for trace in traces:
        name = name_of(trace, published)
        for policy in POLICIES:
            costs = measure(program, trace, policy)
            for capacity in CAPACITIES:
                cells = []
                for strategy in STRATEGIES:
                    ours = costs[capacity, strategy]
                    cells.append(f"{ours:.4f}")
                    if theirs := published.get((name, policy, capacity, strategy)):
                        off = ours / theirs - 1
                        cells += [f"{theirs:.4f}", f"{round(off, 3) + 0:+.1%}"]
                        misses += abs(off) > (0.01 if policy == "lru" else 0.03)
                    elif published:
                        cells += ["", ""]
                print_row(name, policy, f"{capacity:,}", *cells)
    return misses


def main() -> str | int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", metavar="TRACE", nargs="+", type=pathlib.Path)
    parser.add_argument("--published", metavar="TSV", help="the authors' costs, with the columns "
                        "trace, policy, capacity, cab, best_static and cache_first")
    parser.add_argument("--program", default=TOP / "build/bin/digest-replay")
    args = parser.parse_args()
    try:
        published = read_published(args.published) if args.published else {}
    except (OSError, KeyError, TypeError, ValueError) as fault:
        parser.error(f"cannot use {args.published}: {fault!r}; --help names its columns")
    try:
        misses = print_table(args.program, args.traces, published)
    except FileNotFoundError:
        return f"paper.py: there is no {args.program}; run ./bootstrap build, or give --program"
    return f"paper.py: {misses} cells are further off than they should be" if misses else 0


if __name__ == "__main__":
    sys.exit(main())
