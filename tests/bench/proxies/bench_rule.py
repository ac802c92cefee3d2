"""The test of the rule on many seeds, with every event, for each proxy.

A run mostly waits for pages to expire, so the seeds are played in groups, all at once, and the
kinds of event are dealt out among the groups.
CABDIGEST_BENCH_PROXY=squid, varnish or nginx runs one alone. CABDIGEST_SEED is the first seed.
"""
import collections
import concurrent.futures
import itertools
import multiprocessing
import random

from hashing_runs import chosen_proxies
from lab.core import Lab
from lab.network import isolate
from lab.rule import schedule
from lab.rule.checks import SEED
from lab.rule.play import Run
from lab.rule.sites import sites_of
from rig import Targets, scaled

SEEDS, GROUPS = range(SEED, SEED + max(scaled(50), 3)), 3


def play(proxy, group):
    """Returns a report, the counts of the run, and the origins' counts."""
    isolate()
    episodes = random.Random(SEED).sample(schedule.EPISODES, len(schedule.EPISODES))
    seeds = SEEDS[len(SEEDS) * group // GROUPS:len(SEEDS) * (group + 1) // GROUPS]
    with Lab() as lab:
        run = Run(lab, proxy).play(
            schedule.draw(proxy, seeds, sites_of(proxy), episodes=episodes[group::GROUPS]))
    counts = collections.Counter(faults=len(run.faults), responses=run.counts["responses"],
                                 excused=run.excuses.total(), uncompared=run.uncompared.total())
    for fleet, field in itertools.product(run.fleets, ("fetches", "bytes")):
        counter = getattr(fleet.origin, field)
        counts[fleet.name, field, "calm"] = counter[False]
        counts[fleet.name, field, "all"] = counter.total()
    return f"{run.shortest_faults()}\n{run.report()}", counts


def check(targets, proxy, counts):
    print()
    targets.note(f"{proxy}: responses", counts["responses"])
    targets.at_most(f"{proxy}: faults in {len(SEEDS)} seeds", counts["faults"], 0, any_size=True)
    targets.note(f"{proxy}: excused", 100 * counts["excused"] / counts["responses"], "%")
    targets.at_most(f"{proxy}: not compared with the other fleets",
                    100 * counts["uncompared"] / counts["responses"], 50, "%")
    for field in "fetches", "bytes":
        def ratio(base, when):
            return counts["mesh", field, when] / counts[base, field, when]
        calm = f"{proxy}: origin {field} over one proxy's, while all nodes stay"
        if proxy == "squid":
            targets.note(calm, ratio("one", "calm"))
        else:
            targets.at_most(calm, ratio("one", "calm"), 1.05)
        targets.note(f"{proxy}: origin {field} over one proxy's, in all", ratio("one", "all"))
        targets.at_most(f"{proxy}: origin {field} over unpeered", ratio("unpeered", "all"), 1)


def main():
    runs = list(itertools.product(chosen_proxies(schedule.PURGES), range(GROUPS)))
    totals = collections.defaultdict(collections.Counter)
    context = multiprocessing.get_context("spawn")  # a namespace needs a process with no threads
    with concurrent.futures.ProcessPoolExecutor(GROUPS, context, max_tasks_per_child=1) as pool:
        for (proxy, _), (report, counts) in zip(runs, pool.map(play, *zip(*runs))):
            print(report, flush=True)
            totals[proxy].update(counts)
    targets = Targets()
    for proxy, counts in totals.items():
        check(targets, proxy, counts)
    targets.exit()


if __name__ == "__main__":
    main()
