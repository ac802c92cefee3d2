"""Hosts for `digestctl setup`, each with its own /etc, /var, /run, processes and network.

A host's /etc is an overlay on this machine's, without the proxies' files, so nothing is touched.
"""
import json
import os
import pathlib
import re
import subprocess
import sys
import unittest

from .core import BUILD, Process, system_program, wait_until
from .network import isolate

HERE = pathlib.Path(__file__).resolve().parent
NAME = "caches.test"
MESH = f"http://{NAME}:3129"
ORIGIN, TESTER = "192.0.2.100", "192.0.2.200"
LIFE_S = 580

# The build is mounted in /run, since the proxies' users may be unable to reach it where it is.
BOOT = f"""
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/upper /run/work /run/build /run/bin /run/lab
mount --bind "$1" /run/build
mount --bind "$2" /run/lab
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work overlay /etc
for directory in /var/lib /var/log /var/cache /var/spool /dev/shm /usr/local/etc; do
    mount -t tmpfs -o mode=755 tmpfs $directory
done
chmod 1777 /dev/shm
rm -rf /etc/squid /etc/nginx /etc/varnish /etc/peerd* /etc/init.d/peerd /etc/hosts \\
    /etc/default/squid /etc/default/nginx /etc/default/varnish /etc/systemd/system/* \\
    /etc/vinyl-cache/* /etc/default/vinyl-cache
mkdir -p /etc/systemd/system /var/log/nginx /var/lib/nginx /var/lib/varnish /var/lib/vinyl-cache
echo 'hosts: files' >/etc/nsswitch.conf
echo 'multi on' >/etc/host.conf
hostname "$3"
ip link set lo up
echo booted
exec env --ignore-signal=CHLD sleep {LIFE_S}
"""

ORIGIN_SERVER = """
import http.server
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        print("fetch", self.path, flush=True)
        self.send_response_only(200)
        self.send_header("Date", self.date_time_string())
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", len(self.path))
        self.end_headers()
        self.wfile.write(self.path.encode())
server = http.server.ThreadingHTTPServer(("", 8000), Handler)
print("serving", flush=True)
server.serve_forever()
"""


class Host:
    def __init__(self, lab, name):
        for tool in ("unshare", "nsenter", "ip", "curl"):
            system_program(tool)
        spaces = ["--mount", "--net", "--pid", "--uts", "--ipc"]
        trial = subprocess.run(["unshare", *spaces, "--fork", "true"], capture_output=True)
        if os.geteuid() != 0 or trial.returncode != 0:
            raise unittest.SkipTest("it needs root, and namespaces")
        self.lab, self.name, self.address = lab, name, None
        self.env = os.environ | {"PATH": "/run/bin:/run/build/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        first = Process(["unshare", *spaces, "--fork", "--kill-child", "--mount-proc", "sh", "-ec",
                         BOOT, "sh", BUILD, HERE, name], lab.dir / f"{name}.log", env=self.env)
        lab.callback(first.kill)
        first.wait_for(lambda: "booted" in first.output(), f"{name} to boot")
        self.pid = int(subprocess.check_output(["pgrep", "-P", str(first.pid)]))
        # Without --root, a test that runs in a chroot would leave it, and get the real /etc.
        self.enter = ["nsenter", "--target", str(self.pid), *spaces, "--root", "--wd"]
        assert self.run("stat", "-f", "-c", "%T", "/etc", "/run/upper") == "overlayfs\ntmpfs\n"
        self.write("/etc/hosts", f"127.0.0.1 localhost {name}\n")

    def path(self, path):
        return pathlib.Path(f"/proc/{self.pid}/root{path}")

    def read(self, path):
        return self.path(path).read_bytes().decode()

    def write(self, path, text, mode=0o644):
        self.path(path).parent.mkdir(parents=True, exist_ok=True)
        self.path(path).write_bytes(text.encode() if isinstance(text, str) else text)
        self.path(path).chmod(mode)

    def run(self, *command, expect=0, stdin=""):
        """Returns what it printed, on both streams."""
        done = subprocess.run([*self.enter, *map(str, command)], env=self.env, input=stdin,
                              stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                              errors="replace", timeout=200)
        assert expect in (None, done.returncode), f"{command}: {done.returncode}\n{done.stdout}"
        return done.stdout

    def spawn(self, label, *command):
        """It ends with the host."""
        process = Process([*self.enter, *command], self.lab.dir / f"{self.name}-{label}.log",
                          env=self.env)
        self.lab.callback(process.kill)
        return process

    def setup(self, *args, **options):
        return self.run("digestctl", "setup", "-c", "/etc/peerd.conf", *args, **options)

    def status(self):
        return json.loads(self.run("digestctl", "-c", "/etc/peerd.conf", "status", "--json"))

    def files(self):
        """Each name in /etc that differs from this machine's, with all that an undo restores."""
        found = {}
        upper = self.path("/run/upper")
        for path in upper.rglob("*"):
            info = path.lstat()
            name = "/etc/" + str(path.relative_to(upper))
            if path.is_symlink():
                found[name] = os.readlink(path)
            elif path.is_file():
                found[name] = (path.read_bytes(), info.st_mode, info.st_uid, info.st_gid,
                               info.st_mtime_ns)
            elif path.is_dir() and not re.fullmatch(r"/etc/(rc.\.d|init\.d)", name):
                found[name] = (info.st_mode, info.st_uid, info.st_gid)
        found["record"] = self.path("/var/lib/cabdigest").exists()
        return found

    def listens(self, port):
        return bool(self.run("ss", "-Hltn", f"sport = :{port}"))

    def use_systemd(self):
        """Puts a stand-in for systemctl in its path, and the unit where systemd would find it."""
        self.write("/run/bin/systemctl", f'#!/bin/sh\nexec {sys.executable} -BS '
                   '/run/lab/systemctl.py "$@"\n', 0o755)
        self.write("/run/systemd/system/peerd.service", "[Service]\nUser=peerd\n"
                   "ExecStart=/run/build/bin/peerd -c /etc/peerd.conf\n")
        self.write("/run/systemctl.log", "")

    def systemctl_calls(self):
        """Those that change something, since this was last called."""
        calls = self.read("/run/systemctl.log").splitlines()
        self.write("/run/systemctl.log", "")
        return [call for call in calls if not call.startswith("is-")]


class Network:
    """Hosts on one bridge, with an origin, and a name for the nodes."""

    def __init__(self, lab):
        self.lab, self.hosts = lab, []
        self.hub = Host(lab, "hub")
        self.hub.run("ip", "-batch", "-", stdin="link add name hub type bridge\n"
                     f"address add {ORIGIN}/24 dev hub\nlink set dev hub up\n")
        self.origin = self.hub.spawn("origin", sys.executable, "-c", ORIGIN_SERVER)
        self.origin.wait_for(lambda: "serving" in self.origin.output(), "the origin")

    def new_host(self, name):
        host = Host(self.lab, name)
        self.hosts.append(host)
        host.address = f"192.0.2.{len(self.hosts)}"
        self._connect(name, host.pid, host.address)
        return host

    def _connect(self, name, pid, address):
        for target, commands in (
                (self.hub.pid, f"link add name {name} type veth peer name eth0 netns {pid}\n"
                               f"link set dev {name} master hub up\n"),
                (pid, f"address add {address}/24 dev eth0\nlink set eth0 up\n")):
            subprocess.run(["nsenter", "--target", str(target), "--net", "ip", "-batch", "-"],
                           input=commands, text=True, check=True, env=self.hub.env)

    def connect_tester(self):
        """Moves the calling test to a network namespace of its own, where it is TESTER."""
        isolate()
        self._connect("tester", os.getpid(), TESTER)

    def publish(self, *nodes):
        """Gives the name these nodes' addresses, on every host at once."""
        for host in self.hosts:
            host.write("/etc/hosts.new", f"127.0.0.1 localhost {host.name}\n"
                       + "".join(f"{node.address} {NAME}\n" for node in nodes))
            host.path("/etc/hosts.new").rename(host.path("/etc/hosts"))

    def fetches(self, path):
        return self.origin.output().count(f"fetch {path}\n")

    def wait_for_sibling_hit(self, get, holder, asker):
        """`get(host, path)` is a client's request. Each try has an object of its own."""
        def is_shared():
            path = f"/{holder.name}-{asker.name}-{os.urandom(4).hex()}"
            assert get(holder, path) == path
            assert get(asker, path) == path
            return self.fetches(path) == 1
        wait_until(is_shared, f"{asker.name} to get a sibling hit from {holder.name}", 90)

    def set_up(self, nodes):
        """Runs a default setup at the first, and what that prints at the others."""
        first, *others = nodes
        self.publish(*nodes)
        printed = first.setup("--sibling-dns", MESH)
        for node in others:
            bring_secret(first, node)
            join(node, printed)
        for node in nodes:
            wait_until(lambda: node.status()["lease_members"] == len(others), "the channels", 90)


def bring_secret(first, node):
    node.write("/etc/peerd.secret", first.read("/etc/peerd.secret"), 0o600)


def join(node, printed, extra=""):
    """Runs the command that setup printed for the next node."""
    command = re.search(r"^    (digestctl setup .*)$", printed, re.M)[1]
    return node.run("sh", "-c", f"{command} {extra}")
