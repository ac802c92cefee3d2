"""The mesh never does worse than both one proxy and unpeered ones."""
from lab.core import LabTest
from lab.network import isolate
from lab.rule.checks import RuleChecks

setUpModule = isolate


class Rule(RuleChecks, LabTest):
    proxy = "squid"
