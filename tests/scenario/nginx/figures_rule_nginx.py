"""The mesh never does worse than both one proxy and unpeered ones."""
from lab.network import isolate
from lab.rule.checks import RuleTest

setUpModule = isolate


class Rule(RuleTest):
    def test_seeded_schedules(self):
        self.play_seeds("nginx", ["strict"], features=[], episodes=["join"])
