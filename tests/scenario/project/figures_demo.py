"""The demo, made short."""
import re
import subprocess
import sys
import unittest

from lab.core import BUILD, TOP, system_program


class Demo(unittest.TestCase):
    def test_peering_saves_fetches(self):
        system_program("squid")
        output = subprocess.run([sys.executable, "-B", TOP / "doc/demo.py", BUILD, "3000"],
                                stdout=subprocess.PIPE, text=True, check=True).stdout
        alone, peered = (int(n.replace(",", "")) for n in
                         re.findall(r"origin fetches with\w* peering +([\d,]+)", output))
        self.assertLess(peered, 0.95 * alone)
        self.assertRegex(output, r"hourly +\d\.\d+")
        stock, leased = map(int, re.findall(r"(\d+)  fetches in the burst", output))
        self.assertLess(leased, stock / 2)
