"""A stock Squid with its peerd, set up as the manual says."""
import contextlib
import glob
import http.client
import os
import shutil

from lab.core import accepts, free_port, program, system_program, wait_until
from lab.peerd import Peerd

# What keeps a Squid on loopback and inside its directory, around the include that a site would add.
CONFIG = """\
http_port {host}:{port}
udp_incoming_address {host}
tcp_outgoing_address {host}
visible_hostname {name}.test
pid_filename {dir}/squid.pid
cache_log {dir}/cache.log
access_log stdio:{dir}/access.log
coredump_dir {dir}
pinger_enable off
netdb_filename none
dns_nameservers 127.0.0.1
digest_generation off
shutdown_lifetime 0 seconds
max_filedescriptors 1024
logfile_rotate 2
strip_query_terms off
cache_mem 8 MB
cache_dir ufs {dir}/cache {cache_mb} 4 16
include {dir}/peerd.conf
acl PURGE method PURGE
http_access allow localhost
http_access deny all
"""


class Squid:
    def __init__(self, lab, name, *peerd_flags, cache_mb=64):
        self.lab, self.name, self.binary = lab, name, system_program("squid")
        self.peerd = Peerd(lab, name, *peerd_flags)
        self.dir, self.host = self.peerd.dir, self.peerd.host
        self.port, self.icp_port = free_port(self.host), free_port(self.host)
        self.service = f"cabdigest{os.getpid()}x{self.port}"
        self.process = self.connection = None

        # Squid's user may not be able to enter the directory that we were built in.
        helper = shutil.copy(program("peerd-squid-helper"), self.dir)
        self.peerd.flags += [
            "--squid-store-log", self.dir / "store.log", "--squid-access-log",
            self.dir / "requests.log", "--squid-swap-state", self.dir / "cache/swap.state",
            "--squid-icp-port", self.icp_port, "--squid-helper", helper]
        self.config = CONFIG.format(cache_mb=cache_mb, **vars(self))
        lab.callback(self._remove_shared_memory)

    def follow(self, other):
        self.peerd.flags += ["--sibling", f"{other.name}={other.peerd.url},"
                             f"proxy={other.host}:{other.port},icp={other.icp_port}"]

    def _spawn(self, *flags):
        return self.lab.spawn([self.binary, "-N", "-n", self.service, "-f", self.dir / "squid.conf",
                               *flags], self.dir / "squid.out", user="proxy")

    def start(self):
        """Starts Squid. Its peerd must be running."""
        (self.dir / "peerd.conf").write_text(self.peerd.ctl("config", "squid").stdout)
        (self.dir / "squid.conf").write_text(self.config)
        for name in ("peerd.conf", "squid.conf"):
            (self.dir / name).chmod(0o644)
        if not (self.dir / "cache").exists():
            self._spawn("-z").child.wait(60)
        self.process = self._spawn("-F")
        self.process.wait_for(lambda: accepts((self.host, self.port)), "Squid's port")
        self.process.wait_for(lambda: "Completed Validation" in self.read("cache.log"), "the store")
        self.lab.callback(self._hang_up)
        return self

    def _hang_up(self):
        if self.connection:
            self.connection.close()
        self.connection = None

    def _remove_shared_memory(self):
        """A Squid that was killed leaves it behind."""
        for path in glob.glob(f"/dev/shm/{self.service}-*"):
            with contextlib.suppress(OSError):
                os.unlink(path)

    def read(self, name):
        path = self.dir / name
        return path.read_text(errors="replace") if path.exists() else ""

    def get(self, url, headers=None, method="GET", timeout=10):
        """Returns the status and the body."""
        if not self.connection:
            self.connection = http.client.HTTPConnection(self.host, self.port, timeout=timeout,
                                                         source_address=("127.0.0.1", 0))
        self.connection.request(method, url, headers=headers or {})
        response = self.connection.getresponse()
        return response.status, response.read()


def start_mesh(squids):
    for squid in squids:
        for other in squids:
            if other is not squid:
                squid.follow(other)
        squid.peerd.start()
    for squid in squids:
        squid.start()
    for squid in squids:
        squid.peerd.wait_for_siblings()


def wait_for_requests(squid, count):
    wait_until(lambda: squid.peerd.status()["requests"] >= count, "peerd to read the access log")
