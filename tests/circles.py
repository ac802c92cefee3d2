"""Fails if includes or calls between the source's folders form a circle.

Includes are read from the source, and calls from the symbols of the build's object files.
"""
import argparse
import collections
import os
import pathlib
import re
import subprocess
import sys

ROOTS = ("digest", "peerd", "plugin")
INCLUDE_PATH = (".", "digest/include")


def find_includes(top, files):
    """Yields a file, a file that it depends on, and the reason in words."""
    for file in files:
        for name in re.findall(r'^\s*#\s*include\s*["<](.*?)[">]', (top / file).read_text(), re.M):
            paths = (pathlib.Path(os.path.normpath(pathlib.Path(folder, name)))
                     for folder in (file.parent, *INCLUDE_PATH))
            if header := next((path for path in paths if (top / path).is_file()), None):
                yield file, header, f"{file} includes {header}"


def object_of(build, source):
    """Libtool puts it in .libs/, and automake may prefix the name with its target's."""
    found = [path for folder in (build / source.parent, build / source.parent / ".libs")
             for name in (f"{source.stem}.o", f"*-{source.stem}.o") for path in folder.glob(name)]
    return max(found, key=os.path.getmtime, default=None)


def find_calls(build, files):
    """Yields the same as find_includes(). A use of a global variable counts as a call."""
    sources = {str(path): file for file in files
               if file.suffix == ".c" and (path := object_of(build, file))}
    if not sources:
        sys.exit(f"{build} has no object files; run make there")
    listing = subprocess.check_output(["nm", "--extern-only", "-A", "-P", *sources], text=True)
    definers, uses = collections.defaultdict(list), []
    for path, symbol, kind in re.findall(r"^(.*): (\S+) (\w)", listing, re.M):
        if kind in "Uvw":
            uses.append((sources[path], symbol))
        else:
            definers[symbol].append(sources[path])
    for user, symbol in uses:
        # Two programs may each define the same name. The one in the user's own folder is meant.
        if all(file.parent != user.parent for file in definers[symbol]):
            for file in definers[symbol]:
                yield user, file, f"{user} uses {symbol} of {file}"


def shortest_circle(graph, start):
    """The folders on the shortest way from this one back to itself, or None."""
    ways, seen = collections.deque([[start]]), set()
    while ways:
        way = ways.popleft()
        for folder in sorted(graph.get(way[-1], {}).keys() - seen):
            if folder == start:
                return way
            seen.add(folder)
            ways.append([*way, folder])
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=pathlib.Path, help="the top of the source tree")
    parser.add_argument("build", type=pathlib.Path, help="where it has been built")
    args = parser.parse_args()
    files = sorted(path.relative_to(args.source) for root in ROOTS
                   for path in (args.source / root).rglob("*.[ch]"))

    graph = collections.defaultdict(lambda: collections.defaultdict(list))
    for user, used, reason in [*find_includes(args.source, files), *find_calls(args.build, files)]:
        if user.parent != used.parent:
            graph[user.parent][used.parent].append(reason)

    ways = filter(None, (shortest_circle(graph, folder) for folder in sorted(graph)))
    circles = {frozenset(way): [*way, way[0]] for way in ways}
    for circle in circles.values():
        print("A circle of folders:", " -> ".join(map(str, circle)))
        for user, used in zip(circle, circle[1:]):
            first, *others = graph[user][used]
            print(f"    {first}" + (f", and {len(others)} more" if others else ""))
    return 1 if circles else 0


if __name__ == "__main__":
    sys.exit(main())
