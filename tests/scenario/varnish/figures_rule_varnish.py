"""The mesh never does worse than both one proxy and unpeered ones."""
from lab.core import LabTest
from lab.network import isolate
from lab.rule.checks import StaleCopyChecks

setUpModule = isolate


class Rule(StaleCopyChecks, LabTest):
    proxy = "varnish"
