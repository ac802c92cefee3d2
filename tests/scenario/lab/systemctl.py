"""A stand-in for systemctl on a host of hosts.py. It logs each call, and runs units' commands."""
import glob
import os
import pwd
import shlex
import signal
import subprocess
import sys
import time

FOLDERS = ["/etc/systemd/system", "/run/systemd/system"]


def read_unit(name):
    """Each key's values, after the drop-ins."""
    paths = [f"{folder}/{name}.service" for folder in FOLDERS]
    paths = [path for path in paths if os.path.exists(path)][:1]
    settings = {}
    for path in paths + sorted(glob.glob(f"{FOLDERS[0]}/{name}.service.d/*.conf")):
        with open(path) as file:
            text = "".join(line for line in file if not line.lstrip().startswith("#"))
        for line in text.replace("\\\n", " ").splitlines():
            key, _, value = line.partition("=")
            settings[key] = settings.get(key, []) + [value] if value else []
    return settings


def pid_of(name):
    try:
        with open(f"/run/{name}.main") as file:
            pid = int(file.read())
        os.kill(pid, 0)
        return pid
    except OSError:
        return None


def start(name):
    unit = read_unit(name)
    user = pwd.getpwnam(unit.get("User", ["root"])[-1])
    if name == "peerd":
        for folder in ("/run/peerd", "/var/lib/peerd"):
            os.makedirs(folder, exist_ok=True)
            os.chown(folder, user.pw_uid, user.pw_gid)
    command, = (line.replace("%%", "%") for line in unit["ExecStart"])
    with open(f"/var/log/{name}.log", "a") as log, open(f"/run/{name}.main", "w") as file:
        child = subprocess.Popen(shlex.split(command), stdin=subprocess.DEVNULL, stdout=log,
                                 stderr=log, user=user.pw_uid, group=user.pw_gid,
                                 start_new_session=True)
        file.write(str(child.pid))
    for wanted in unit.get("Wants", []):
        start(wanted.removesuffix(".service"))


def stop(name):
    for wanted in read_unit(name).get("Wants", []):
        stop(wanted.removesuffix(".service"))
    if pid := pid_of(name):
        os.kill(pid, signal.SIGTERM)
    while pid_of(name):
        time.sleep(0.02)


def main(action, name=None):
    enabled = f"{FOLDERS[0]}/{name}.enabled"
    if action == "is-active":
        return 0 if pid_of(name) else 3
    if action == "is-enabled":
        return 0 if os.path.exists(enabled) else 1
    if action == "enable":
        os.symlink("/dev/null", enabled)
    if action == "disable" and os.path.exists(enabled):
        os.remove(enabled)
    if action in ("stop", "restart"):
        stop(name)
    if action in ("start", "restart"):
        start(name)
    return 0


if __name__ == "__main__":
    with open("/run/systemctl.log", "a") as calls:
        print(*sys.argv[1:], file=calls)
    sys.exit(main(*sys.argv[1:]))
