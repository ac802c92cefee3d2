"""
The test of the rule: the mesh should do what one proxy does, and must never do worse than both
that and unpeered proxies. doc/internals/testing.md describes it.
"""
