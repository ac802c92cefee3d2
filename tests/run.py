"""Runs the unit and scenario tests against one or two builds, and counts the results.

Scenario files called test_*.py run against both builds, but a proxy's only against the sanitized
one if there are both. Those called figures_*.py are slow for reasons outside our code, such as long
traces or a browser, and run against the plain build alone.

The longest files start first. Many of them mostly wait, so more start while the CPUs are idle.
Files called *_alone.py depend on default timeouts, and run last, one at a time.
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
DURATIONS = SCENARIOS.parent / "durations.txt"
TIME_LIMIT_S = 600
MAX_JOBS_PER_CPU = 4
PROXY_FOLDERS = ("nginx", "squid", "varnish")
SAMPLE_S = 1

Job = collections.namedtuple("Job", "name command build sanitized expect_report", defaults=[False])


def run_scenario_file(name):
    """Runs one file in this process, and prints a line of TAP for each test."""
    sys.path[:0] = [str(SCENARIOS), str(next(SCENARIOS.glob(f"*/{name}.py")).parent)]
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromName(name).run(result)
    faults = result.failures + result.errors
    for test, trace in faults:
        print(f"not ok {test}\n{trace}")
    for test, reason in result.skipped:
        print(f"ok {test} # SKIP {reason}")
    print("ok\n" * (result.testsRun - len(faults) - len(result.skipped)), end="")


def find_jobs(build, sanitized, has_both):
    build = pathlib.Path(build).resolve()
    patterns = ["*/test_*.py"] if sanitized else ["*/figures_*.py", "*/test_*.py"]
    for path in (p for pattern in patterns for p in sorted(SCENARIOS.glob(pattern))):
        is_proxy_test = path.match("test_*") and path.parent.name in PROXY_FOLDERS
        if is_proxy_test and has_both and not sanitized:
            continue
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


def title_of(job):
    return job.name + (" (sanitized)" if job.sanitized else "")


def run_job(job):
    """Returns the counts, and the seconds that it took."""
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

    seconds = time.monotonic() - started
    details = [line for line in lines if line.split(" ")[0] != "ok"] + reports.splitlines()[:60]
    verdict = "FAIL" if counts["failed"] else "ok  "
    print("\n     ".join([f"{verdict} {title_of(job)}: {counts['passed']} in {seconds:.0f} s",
                          *(details if counts["failed"] else skips)]), flush=True)
    return counts, seconds


def read_durations():
    lines = (line.split(" ", 1) for line in DURATIONS.read_text().splitlines() if line[0] != "#")
    return {title: int(seconds) for seconds, title in lines}


def write_durations(durations):
    lines = sorted(((round(seconds), title) for title, seconds in durations.items()), reverse=True)
    DURATIONS.write_text("# Seconds, from `tests/run.py --record`. Only their order matters.\n"
                         + "".join(f"{seconds} {title}\n" for seconds, title in lines))


def idle_seconds(cpus):
    """How long these CPUs have been idle or waiting for a disk, in all."""
    names = {f"cpu{number}" for number in cpus}
    rows = map(str.split, pathlib.Path("/proc/stat").read_text().splitlines())
    ticks = sum(int(row[4]) + int(row[5]) for row in rows if row[0] in names)
    return ticks / os.sysconf("SC_CLK_TCK")


def run_all(jobs, fixed_count):
    """Runs a job for each CPU, and one more after each second in which a fifth of one was idle."""
    cpus = os.sched_getaffinity(0)
    least, most = fixed_count or len(cpus), fixed_count or MAX_JOBS_PER_CPU * len(cpus)
    futures, running = [], set()
    with concurrent.futures.ThreadPoolExecutor(most) as pool:
        for job in jobs:
            while len(running) >= least:
                idle_before = idle_seconds(cpus)
                _, running = concurrent.futures.wait(running, SAMPLE_S, "FIRST_COMPLETED")
                if len(running) < most and idle_seconds(cpus) - idle_before > SAMPLE_S / 5:
                    break
            futures.append(pool.submit(run_job, job))
            running.add(futures[-1])
    return [future.result() for future in futures]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", help="a plain build directory")
    parser.add_argument("--sanitized", help="one configured with --enable-sanitizers")
    parser.add_argument("--jobs", type=int, help="how many files to run at once, however busy")
    parser.add_argument("--record", action="store_true", help=f"update {DURATIONS.name}")
    parser.add_argument("--file", help=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", help="run only the files with one of these in the name")
    args = parser.parse_args()
    if args.file:
        return run_scenario_file(args.file)

    jobs = [job for build, sanitized in ((args.build, False), (args.sanitized, True)) if build
            for job in find_jobs(build, sanitized, args.build and args.sanitized)
            if not args.names or any(name in job.name for name in args.names)]
    durations = read_durations()
    jobs.sort(key=lambda job: -durations.get(title_of(job), TIME_LIMIT_S))  # a new one may be long
    alone = [job for job in jobs if job.name.endswith("_alone")]
    together = [job for job in jobs if job not in alone]
    results = run_all(together, args.jobs) + run_all(alone, 1)
    if args.record:
        measured = {title_of(job): seconds
                    for job, (_, seconds) in zip(together + alone, results)}
        write_durations(durations | measured if args.names else measured)
    total = sum((counts for counts, _ in results), collections.Counter())
    skipped = f", {total['skipped']} skipped" if total["skipped"] else ""
    print(f"{total['passed']} passed, {total['failed']} failed{skipped}")
    return 1 if total["failed"] or not total["passed"] else 0


if __name__ == "__main__":
    sys.exit(main())
