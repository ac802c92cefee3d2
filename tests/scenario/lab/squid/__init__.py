"""A stock Squid with its peerd, set up as the manual says."""
import contextlib
import glob
import http.client
import os
import re
import shutil
import signal
import unittest

from lab.core import accepts, free_port, program, shell, system_program, wait_until
from lab.peerd import Peerd

# What keeps a Squid on loopback and inside its directory.
CONFINEMENT = """\
udp_incoming_address {host}
tcp_outgoing_address {host}
visible_hostname {name}.test
pid_filename {dir}/squid.pid
cache_log {dir}/cache.log
coredump_dir {dir}
pinger_enable off
netdb_filename none
dns_nameservers 127.0.0.1
shutdown_lifetime 0 seconds
max_filedescriptors 1024
"""

# A site's own lines, around the include that it would add.
SITE = """\
http_port {host}:{port}
digest_generation off
logfile_rotate 2
strip_query_terms off
include {dir}/peerd.conf
access_log stdio:{dir}/access.log
{extra}
acl PURGE method PURGE
http_access allow localhost
http_access deny all
"""

STORES = {
    "ufs": "cache_mem 8 MB\ncache_dir ufs {dir}/cache {cache_mb} 4 16\n",
    "aufs": "cache_mem 8 MB\ncache_dir aufs {dir}/cache {cache_mb} 4 16\n",
    "rock": "cache_mem 1 MB\ncache_dir rock {dir}/cache {cache_mb}\n",
    "memory": "cache_mem {cache_mb} MB\n",
}

IPC_DIR = "/var/run/squid"  # where a Squid's processes meet; it is fixed when Squid is built


def need_ipc_dir():
    """Debian makes the directory at boot, so a system that was never booted may lack it."""
    if os.geteuid() == 0 and not os.path.isdir(IPC_DIR):
        os.makedirs(IPC_DIR, exist_ok=True)
        shutil.chown(IPC_DIR, "proxy", "proxy")
    if not os.access(IPC_DIR, os.W_OK):
        raise unittest.SkipTest(f"Squid's workers need to write in {IPC_DIR}")


class Squid:
    """
    `workers` is 0 for a single process, as `squid -N` gives. `extra` is more of squid.conf. With
    `one_port`, siblings use the clients' port, as they do in a mesh of Squids alone.
    """

    def __init__(self, lab, name, *peerd_flags, cache_mb=64, store="ufs", workers=0, extra="",
                 one_port=False):
        self.lab, self.name, self.binary = lab, name, system_program("squid")
        self.store, self.workers = store, workers
        if workers:
            need_ipc_dir()
        self.peerd = Peerd(lab, name, *peerd_flags)
        self.dir, self.host = self.peerd.dir, self.peerd.host
        self.port, self.icp_port, self.sibling_port = (free_port(self.host) for _ in range(3))
        self.service = f"cabdigest{os.getpid()}x{self.port}"
        self.process = self.connection = None

        # Squid's user may not be able to enter the directory that we were built in.
        helper = shutil.copy(program("peerd-squid-helper"), self.dir)
        self.peerd.flags += [
            "--squid-store-log", self.dir / "store.log", "--squid-access-log",
            self.dir / "requests.log", "--squid-icp-port", self.icp_port, "--squid-helper", helper,
            "--squid-conf", self.dir / "squid.conf"]
        if one_port:
            self.sibling_port = self.port
        else:
            self.peerd.flags += ["--squid-sibling-port", self.sibling_port]
        self.config = (CONFINEMENT + STORES[store] + f"workers {workers or 1}\n" + SITE).format(
            cache_mb=cache_mb, extra=extra, **vars(self))
        lab.callback(self._remove_leftovers)

    def sibling_spec(self):
        return (f"{self.name}={self.peerd.url},proxy={self.host}:{self.sibling_port},"
                f"icp={self.icp_port}")

    def follow(self, other):
        self.peerd.flags += ["--sibling", other.sibling_spec()]

    def _spawn(self, *flags):
        process = self.lab.spawn(
            [self.binary, "-n", self.service, "-f", self.dir / "squid.conf", *flags],
            self.dir / "squid.out", user="proxy")
        self.lab.callback(self._end, process)
        return process

    def _end(self, process):
        """An orderly end takes Squid seconds. Its workers and helpers are in its group."""
        self.hang_up()
        if process.child.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.child.wait()

    def kill(self):
        self._end(self.process)
        self._remove_leftovers()

    def configure(self):
        """Writes squid.conf, with peerd's lines if that is running."""
        self._write("squid.conf", self.config)
        self._write("peerd.conf",
                    self.peerd.ctl("config", "squid").stdout if self.peerd.process else "")

    def _write(self, name, text):
        (self.dir / name).write_text(text)
        (self.dir / name).chmod(0o644)

    def reconfigure(self):
        """As `squid -k reconfigure` does."""
        def listening():
            return self.read("cache.log").count(f"{self.host}:{self.port} remote=")
        before = listening()
        self.hang_up()
        self.process.child.send_signal(signal.SIGHUP)
        self.process.wait_for(lambda: listening() > before and accepts((self.host, self.port)),
                              "Squid to reconfigure")

    def major_version(self):
        return int(re.search(r"Version (\d+)", shell(self.binary, "-v"))[1])

    def feed_status(self):
        return self.peerd.status()["feeds"]["squid"]

    def wait_for_peers(self):
        """Squid takes a sibling that started after it for dead, until it has tried it again."""
        count = self.peerd.flags.count("--sibling")
        wait_until(lambda: self.feed_status()["peers"]["up"] == count, "Squid to find its siblings")

    def probe_peers(self, count):
        """The same without peerd, or after a reconfigure. Listing its peers makes it try them."""
        def count_up():  # with collapsed_forwarding, Squid would cache the listing
            _, listing = self.get("/squid-internal-mgr/server_list", {"Cache-Control": "no-cache"})
            self.hang_up()
            return len(re.findall(rb"Status *: Up", listing))
        wait_until(lambda: count_up() == count, f"the peers of {self.name}")

    def start(self):
        """Starts Squid, or starts it again. Start its peerd first, unless it is to have none."""
        self.hang_up()
        self.configure()
        if self.store != "memory" and not (self.dir / "cache").exists():
            self._spawn("-N", "-z").child.wait(60)
        for name in ("cache.log", "squid.pid"):
            (self.dir / name).unlink(missing_ok=True)
        self.process = self._spawn("--foreground" if self.workers else "-N", "-F")
        self.process.wait_for(self._is_ready, "Squid")
        return self

    def _is_ready(self):
        log = self.read("cache.log")
        return (log.count(f"{self.host}:{self.port} remote=") >= max(self.workers, 1)
                and (self.store == "memory" or "Completed Validation" in log)
                and accepts((self.host, self.port)))

    def hang_up(self):
        if self.connection:
            self.connection.close()
        self.connection = None

    def _remove_leftovers(self):
        """A Squid that was killed leaves its shared memory and its sockets behind."""
        for folder in ("/dev/shm", IPC_DIR):
            for path in glob.glob(f"{folder}/{self.service}-*"):
                with contextlib.suppress(OSError):
                    os.unlink(path)

    def read(self, name):
        path = self.dir / name
        return path.read_text(errors="replace") if path.exists() else ""

    def get(self, url, headers=None, method="GET", timeout=10):
        """Returns the status and the body. The whole response stays in `self.response`."""
        if not self.connection:
            self.connection = http.client.HTTPConnection(self.host, self.port, timeout=timeout,
                                                         source_address=("127.0.0.1", 0))
        self.connection.request(method, url, headers=headers or {})
        self.response = self.connection.getresponse()
        return self.response.status, self.response.read()

    def has(self, url):
        """Whether Squid would give the object to a sibling."""
        return self.get(url, {"Cache-Control": "only-if-cached"})[0] == 200


def start_mesh(nodes, wait=True):
    """Takes nodes of any proxy, in any mix. With `wait`, until each can use the others."""
    for node in nodes:
        for other in nodes:
            if other is not node:
                node.follow(other)
        node.peerd.start()
    for node in nodes:
        node.start()
    for node in nodes if wait else []:
        node.peerd.wait_for_siblings()
        if isinstance(node, Squid):
            node.wait_for_peers()


def wait_for_requests(squid, count):
    wait_until(lambda: squid.peerd.status()["requests"] >= count, "peerd to read the access log")
