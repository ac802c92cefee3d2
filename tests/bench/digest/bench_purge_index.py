"""The index that finds the copies which a purge by tag or by prefix covers."""
import json

from lab.core import BUILD, shell
from rig import Targets

SIZES = (100_000, 1_000_000)


def main():
    targets = Targets()
    runs = [json.loads(shell(BUILD / "tests/bench/index-cost", objects)) for objects in SIZES]
    for objects, run in zip(SIZES, runs):
        targets.at_most(f"memory for each of {objects:,} objects, besides its URL",
                        run["bytes_per_object"], 150, "bytes", any_size=True)
    for kind in "tag", "prefix":
        times_us = [run[f"{kind}_us"] for run in runs]
        for objects, time_us in zip(SIZES, times_us):
            targets.note(f"purging 1,000 by {kind}, among {objects:,}", time_us, "us")
        targets.at_most("the second against the first", times_us[1] / times_us[0], 2, "times",
                        any_size=True)
    targets.exit()


if __name__ == "__main__":
    main()
