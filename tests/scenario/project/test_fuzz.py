"""Each fuzz target, briefly: its seeds, then the same blind mutations on every run."""
import subprocess

from lab.core import BUILD, SANITIZED, LabTest

MUTATE = BUILD / "tests/fuzz/mutate"
MUTATIONS = 1000 if SANITIZED else 200


class Fuzz(LabTest):
    def fuzz(self, target):
        last = self.lab.dir / "input"
        done = subprocess.run([MUTATE, "run", target, str(MUTATIONS), last], timeout=300,
                              capture_output=True, text=True, errors="replace")
        self.assertEqual(done.returncode, 0, f"{done.stdout}{done.stderr[-2000:]}"
                         f"The input, in hexadecimal: {last.read_bytes().hex()}")
        # A target whose seeds have gone stale would pass without reaching its parser.
        seeds, good_seeds, good_mutations = map(int, done.stdout.split())
        self.assertGreater(2 * good_seeds, seeds)
        self.assertTrue(0 < good_mutations < MUTATIONS, good_mutations)


for name in subprocess.check_output([MUTATE, "list"], text=True).split():
    setattr(Fuzz, "test_" + name.replace("-", "_"), lambda self, target=name: self.fuzz(target))
