"""Runs the unit and scenario tests against one or two builds, and counts the results.

Scenario files called test_*.py run against both builds. Those called figures_*.py are slow for
reasons outside our code, such as long traces or a browser, and run against the plain build alone.
"""
import argparse
import collections
import concurrent.futures
import os
import pathlib
import subprocess
import sys
import tempfile
import time
import unittest

SCENARIOS = pathlib.Path(__file__).resolve().parent / "scenario"
TIME_LIMIT_S = 600

Job = collections.namedtuple("Job", "name command build sanitized expect_report", defaults=[False])


def run_scenario_file(name):
    """Runs one file in this process, and prints a line of TAP for each test."""
    sys.path.insert(0, str(SCENARIOS))
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromName(name).run(result)
    faults = result.failures + result.errors
    for test, trace in faults:
        print(f"not ok {test}\n{trace}")
    for test, reason in result.skipped:
        print(f"ok {test} # SKIP {reason}")
    print("ok\n" * (result.testsRun - len(faults) - len(result.skipped)), end="")


def find_jobs(build, sanitized):
    build = pathlib.Path(build).resolve()
    patterns = ["test_*.py"] if sanitized else ["figures_*.py", "test_*.py"]
    for path in (p for pattern in patterns for p in sorted(SCENARIOS.glob(pattern))):
        command = [sys.executable, "-B", __file__, "--file", path.stem]
        yield Job(path.stem, command, build, sanitized)
    units = sorted(build.glob("tests/unit/*-test"))
    if not units:
        sys.exit(f"{build} has no unit tests; run 'make test-programs' there")
    for path in units:
        yield Job(path.name, [path, "--tap", "--jobs=1"], build, sanitized)
    if sanitized:
        yield Job("planted-leak", [build / "tests/unit/planted-leak", "--tap"], build, True, True)


def execute(job):
    """Returns the exit status, the output, and any sanitizer's reports."""
    with tempfile.TemporaryDirectory(prefix="cabdigest-reports-") as reports:
        # Criterion ignores how a worker exits, and Squid how its helper does. Files catch both.
        os.chmod(reports, 0o1777)
        options = f"log_path={reports}/report"
        env = dict(os.environ, CABDIGEST_BUILD=str(job.build), ASAN_OPTIONS=options,
                   UBSAN_OPTIONS=options + ":print_stacktrace=1",
                   CABDIGEST_SANITIZED="1" if job.sanitized else "")
        try:
            done = subprocess.run(job.command, env=env, stdin=subprocess.DEVNULL, text=True,
                                  stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                                  errors="replace", timeout=TIME_LIMIT_S)
        except subprocess.TimeoutExpired:
            return 1, f"no result after {TIME_LIMIT_S} s\n", ""
        found = "".join(p.read_text(errors="replace") for p in pathlib.Path(reports).iterdir())
        return done.returncode, done.stdout, found


def run_job(job):
    started = time.monotonic()
    status, output, reports = execute(job)
    lines = output.splitlines()
    skips = [line for line in lines if line.startswith("ok") and "# SKIP" in line]
    counts = collections.Counter(
        passed=sum(line.split(" ")[0] == "ok" for line in lines) - len(skips),
        failed=sum(line.startswith("not ok") for line in lines), skipped=len(skips))
    if bool(reports) != job.expect_report or (not counts["failed"] and (status or not +counts)):
        counts["failed"] += 1
    if job.expect_report and not reports:
        reports = "the planted leak went unnoticed, so real ones would too\n"

    name = job.name + (" (sanitized)" if job.sanitized else "")
    details = [line for line in lines if line.split(" ")[0] != "ok"] + reports.splitlines()[:60]
    print(f"{'FAIL' if counts['failed'] else 'ok  '} {name}: {counts['passed']} in "
          f"{time.monotonic() - started:.0f} s", *(details if counts["failed"] else skips),
          sep="\n     ", flush=True)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", help="a plain build directory")
    parser.add_argument("--sanitized", help="one configured with --enable-sanitizers")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() + 1)
    parser.add_argument("--file", help=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", help="run only the files with one of these in the name")
    args = parser.parse_args()
    if args.file:
        return run_scenario_file(args.file)

    jobs = [job for build, sanitized in ((args.build, False), (args.sanitized, True)) if build
            for job in find_jobs(build, sanitized)
            if not args.names or any(name in job.name for name in args.names)]
    with concurrent.futures.ThreadPoolExecutor(args.jobs) as pool:
        total = sum(pool.map(run_job, jobs), collections.Counter())
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] or not total["passed"] else 0


if __name__ == "__main__":
    sys.exit(main())
