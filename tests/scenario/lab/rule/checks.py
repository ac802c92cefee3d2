"""The test of the rule for one proxy, as CI runs it."""
import os

from lab.recommended import SETTINGS
from lab.rule import schedule
from lab.rule.play import Run
from lab.rule.sites import SITES, sites_of

SEED = int(os.environ.get("CABDIGEST_SEED", 1))
EPISODES = ("restart", "cut")  # the outages have a join, and the benchmark has every event

# Pages 0 to 2 are at one node each and page 3 is at all, when they expire and the origin fails.
OUTAGE = """
site {site}
page 0 short; page 1 short etag large; page 2 short etag vary; page 3 short etag
get 0 A; get 1 B; get 2 C; get 3 A; get 3 B; get 3 C
expire; origin {mode}
serve 0 B; serve 1 C; serve 2 A; serve 3 A; serve 3 B; serve 3 C
join D
serve 0 D; serve 1 D; serve 2 D; serve 3 D; serve 0 C; serve 1 A; serve 2 B
serve 0 A; serve 1 B; serve 2 C
"""


# Squid takes no stale copy from a sibling, so each node has only what it has served itself.
SQUID_OUTAGE = """
site {site}
page 0 short; page 1 short etag large
get 0 A; get 0 B; get 0 C; get 1 C; get 1 B; get 1 A
expire; origin {mode}
serve 0 A; serve 0 B; serve 0 C; serve 1 A; serve 1 B; serve 1 C
"""


def outages(proxy):
    text = SQUID_OUTAGE if proxy == "squid" else OUTAGE
    return [schedule.parse(text.format(site=site, mode=mode)) for site in sites_of(proxy)
            for mode in ("503", "reset") if SITES[site].stale_if_error]


class RuleChecks:
    """For a LabTest that names its `proxy`."""

    def play(self, schedules, **changes):
        run = Run(self.lab, self.proxy, SETTINGS | changes).play(schedules)
        print("# " + run.report().replace("\n", "\n# "))
        self.assertFalse(len(run.faults), f"each repeats with tests/rule.py {self.proxy} 'STEPS':\n"
                         + run.shortest_faults())
        self.assertLess(run.uncompared.total(), run.counts["responses"] / 2, run.report())
        return run

    def test_seeded_schedules(self):
        sites = sites_of(self.proxy)
        seeds = range(SEED, SEED + max(len(sites), 6))
        run = self.play(schedule.draw(self.proxy, seeds, sites, episodes=EPISODES))
        self.assertLess(run.ratio("fetches", run.mesh, run.unpeered, is_calm=False), 1)

    def test_an_outage(self):
        self.play(outages(self.proxy))


class StaleCopyChecks(RuleChecks):
    def test_an_outage_under_keep_hot(self):
        self.play(outages(self.proxy), keep="hot")
