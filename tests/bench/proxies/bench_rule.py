"""The test of the rule on many seeds, with every event, for the three proxies side by side.

CABDIGEST_BENCH_PROXY=squid, varnish or nginx runs one alone. CABDIGEST_SEED is the first seed.
"""
import concurrent.futures
import multiprocessing

from hashing_runs import chosen_proxies
from lab.core import Lab
from lab.network import isolate
from lab.rule import schedule
from lab.rule.checks import SEED
from lab.rule.play import Run
from lab.rule.sites import sites_of
from rig import Targets, scaled

SEEDS = range(SEED, SEED + scaled(50))


def play(proxy):
    """Returns a report, the count of faults, and each ratio that has a target, with that target."""
    isolate()
    with Lab() as lab:
        run = Run(lab, proxy).play(schedule.draw(proxy, SEEDS, sites_of(proxy)))
    if proxy == "squid":
        title, base, is_calm, most = "over unpeered", run.unpeered, False, 1
    else:
        title, base, is_calm, most = "over one proxy's, while all nodes stay", run.one, True, 1.05
    return f"{run.shortest_faults()}\n{run.report()}", len(run.faults), [
        (f"origin {field} {title}", run.ratio(field, run.mesh, base, is_calm), most)
        for field in ("fetches", "bytes")]


def main():
    proxies = chosen_proxies(schedule.PURGES)
    targets = Targets()
    with concurrent.futures.ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        for proxy, (report, faults, ratios) in zip(proxies, pool.map(play, proxies)):
            print(report)
            targets.at_most(f"{proxy}: faults in {len(SEEDS)} seeds", faults, 0, any_size=True)
            for what, ratio, most in ratios:
                targets.at_most(f"{proxy}: {what}", ratio, most)
    targets.exit()


if __name__ == "__main__":
    main()
