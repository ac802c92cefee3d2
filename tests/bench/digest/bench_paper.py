"""Every published cost of the CAB paper on P3 and P6, beside ours."""
import subprocess
import sys
import unittest

from lab.core import TOP, program, shared

try:
    ARGUMENTS = ["--published", shared("reference/published-costs.tsv"),
                 shared("traces/arc-P3.lis.xz"), shared("traces/arc-P6.lis.xz")]
except unittest.SkipTest as why:
    print(f"skip: {why}")
else:
    sys.exit(subprocess.run([sys.executable, "-B", TOP / "doc/paper.py", "--program",
                             program("digest-replay"), *ARGUMENTS]).returncode)
