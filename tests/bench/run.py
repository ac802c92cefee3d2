"""Usage: run.py BUILD [NAME...]. Runs each bench_*.py, one at a time, or those named."""
import os
import pathlib
import subprocess
import sys

HERE = pathlib.Path(__file__).resolve().parent


def main(build, *names):
    folders = [HERE.parent / "scenario", HERE, *filter(pathlib.Path.is_dir, HERE.iterdir())]
    env = dict(os.environ, CABDIGEST_BUILD=os.path.abspath(build),
               PYTHONPATH=os.pathsep.join(map(str, folders)))
    chosen = [path for path in sorted(HERE.glob("*/bench_*.py"))
              if not names or any(name in path.stem for name in names)]
    if not chosen:
        return "no benchmark has such a name"
    failed = []
    for path in chosen:
        print(f"\n== {path.stem} ==", flush=True)
        if subprocess.run([sys.executable, "-B", path], env=env).returncode != 0:
            failed.append(path.stem)
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
