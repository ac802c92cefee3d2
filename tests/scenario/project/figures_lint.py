"""The lint's check for circles between folders, on small trees with a circle planted in them."""
import subprocess
import sys

from lab.core import TOP, LabTest, shell

ONE_WAY = {
    "digest/low/low.h": "int low(void);",
    "digest/low/low.c": '#include "low.h"\nint low(void) { return 1; }',
    "plugin/middle/middle.h": '#include "digest/low/low.h"\nint middle(void);',
    "plugin/middle/middle.c": '#include "middle.h"\nint middle(void) { return low(); }',
    "peerd/high/high.h": "int high(void);",
    "peerd/high/high.c": '#include "plugin/middle/middle.h"\nint high(void) { return middle(); }',
}


class Circles(LabTest):
    def check(self, files):
        top, build = self.lab.dir, self.lab.dir / "build"
        for name, text in files.items():
            for root in top, build:
                (root / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(text + "\n")
        for name in files:
            if name.endswith(".c"):
                shell("cc", "-I.", "-c", name, "-o", (build / name).with_suffix(".o"), cwd=top)
        done = subprocess.run([sys.executable, "-B", TOP / "tests/circles.py", top, build],
                              text=True, capture_output=True)
        return done.returncode, done.stdout + done.stderr

    def test_one_way_passes(self):
        self.assertEqual(self.check(ONE_WAY), (0, ""))

    def test_an_include_closes_a_circle(self):
        status, report = self.check(ONE_WAY | {"digest/low/up.h": '#include "peerd/high/high.h"'})
        self.assertEqual(status, 1)
        self.assertIn("digest/low/up.h includes peerd/high/high.h", report)

    def test_a_call_with_no_include_closes_a_circle(self):
        call = "int high(void);\nint up(void) { return high(); }"
        status, report = self.check(ONE_WAY | {"digest/low/up.c": call})
        self.assertEqual(status, 1)
        self.assertIn("digest/low/up.c uses high of peerd/high/high.c", report)
