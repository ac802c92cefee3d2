"""How fast the readers turn each format into requests, and that a longer log takes no more room."""
import os
import subprocess
import sys

from lab import logs
from lab.core import BUILD, Lab
from lab.traces import zipf

READER = BUILD / "tests/bench/read-trace"
HTTP_FORMATS = ["squid", "vhost", "iis", "alb", "haproxy", "csv", "nginx json", "caddy",
                "apache string"]


def cpu_seconds(*command):
    """The least of three runs, and the output."""
    times = []
    for _ in range(3):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"{command} failed")
        times.append(usage.ru_utime + usage.ru_stime)
    return min(times), output


def measure(path, *flags):
    seconds, output = cpu_seconds(READER, path, *flags)
    requests, _, peak_kib = output.split()
    return int(requests), seconds, int(peak_kib)


def report(name, path, *flags):
    requests, seconds, _ = measure(path, *flags)
    print(f"{name:14}{requests / seconds / 1e6:12.1f}{path.stat().st_size / seconds / 1e6:8.0f}"
          f"{seconds / cpu_seconds('md5sum', path)[0]:16.1f}", flush=True)


def main():
    with Lab() as lab:
        path = lab.dir / "log"
        print(f"{'format':14}{'M requests/s':>12}{'MB/s':>8}{'time / md5sum':>16}")
        keys = zipf(500000, 200000, seed=1)
        path.write_text("".join(f"{key}\n" for key in keys) * 20)
        report("keys", path)
        path.write_text("".join(f"{64 * key} {8 << key % 3} 0 0\n" for key in keys) * 2)
        report("arc", path)
        entries = logs.entries(300000)
        for name in HTTP_FORMATS:
            path.write_text(logs.write(name, entries))
            report(name, path, *logs.flags(name))

        costs = []
        for count in 300000, 3000000:
            with path.open("w") as out:
                out.writelines(f"{1700000000 + i + i % 3}.000 1 c TCP_MISS/200 9 GET http://h/{i} "
                               "- - -\n" for i in range(count))
            costs.append(measure(path))
        time, memory = (costs[1][i] / costs[0][i] for i in (1, 2))
        print(f"Ten times the log: {time:.1f} times the time (at most 11), and {memory:.2f} times "
              f"the {costs[0][2] / 1024:.1f} MiB of memory (at most 1.05).")
        return time > 11 or memory > 1.05


if __name__ == "__main__":
    sys.exit(main())
