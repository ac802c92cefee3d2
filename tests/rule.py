#!/usr/bin/env python3
"""Runs the test of the rule by hand, on any seeds or on the schedule that a failure printed."""
import argparse
import pathlib
import shutil
import sys

sys.dont_write_bytecode = True
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent / "scenario"))

from lab.core import Lab  # noqa: E402
from lab.network import isolate  # noqa: E402
from lab.release import TODAY, build_release  # noqa: E402
from lab.rule import schedule  # noqa: E402
from lab.rule.play import Run  # noqa: E402
from lab.rule.sites import sites_of  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=schedule.__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("proxy", choices=schedule.PURGES)
    parser.add_argument("schedules", nargs="*", help="steps, with ; between them")
    parser.add_argument("--seeds", type=int, default=8, help="how many schedules to draw")
    parser.add_argument("--first", type=int, default=1, help="the first seed, and the events'")
    parser.add_argument("--sites", nargs="+")
    parser.add_argument("--features", nargs="*", choices=schedule.FEATURES)
    parser.add_argument("--episodes", nargs="*", choices=schedule.EPISODES)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE",
                        help="a setting of peerd, in place of setup's")
    parser.add_argument("--release", metavar="COMMIT", help="test it, with its setup's settings")
    parser.add_argument("--pause", action="store_true", help="keep the nodes up until Enter")
    parser.add_argument("--logs", metavar="DIR", help="copy the nodes' logs there at the end")
    args = parser.parse_intermixed_args()

    schedules = list(map(schedule.parse, args.schedules)) or schedule.draw(
        args.proxy, range(args.first, args.first + args.seeds), args.sites or sites_of(args.proxy),
        schedule.FEATURES if args.features is None else args.features,
        schedule.EPISODES if args.episodes is None else args.episodes)
    build = build_release(args.release) if args.release else TODAY
    isolate()
    with build.selected(), Lab() as lab:
        run = Run(lab, args.proxy, build.settings | dict(text.split("=", 1) for text in args.set))
        try:
            run.play(schedules)
        finally:
            print(run.shortest_faults(), run.report(), sep="\n", flush=True)
            if args.logs:
                for log in lab.dir.glob("*/*.log"):
                    (folder := pathlib.Path(args.logs, log.parent.name)).mkdir(0o700, True, True)
                    shutil.copy(log, folder)
            if args.pause:
                input(f"The logs and sockets are in {lab.dir}. ")
    return bool(run.faults)


if __name__ == "__main__":
    sys.exit(main())
