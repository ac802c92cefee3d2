"""A stock Varnish with its peerd, set up as the manual says."""
import contextlib
import http.client
import os
import pwd
import shutil
import subprocess
import unittest
import urllib.parse

from lab.core import BUILD, SANITIZED, Family, accepts, free_port, system_program
from lab.peerd import Peerd

VMOD = BUILD / ".libs/libvmod_peerd.so"

# Vinyl Cache has Varnish's programs too, but its own service, directory and user.
SERVICE, USER = ("vinyl-cache", "vinyl") if os.path.exists("/etc/vinyl-cache") else ("varnish",) * 2
ID_HEADER = f"X-{USER.title()}"

SITE = """\
vcl 4.1;
{include}
backend origin {{ .host = "{origin.host}"; .port = "{origin.port}"; }}
sub vcl_recv {{
    if (req.method == "PURGE") {{ return (purge); }}
}}
{vcl}
"""

# Small and quick to start. The compiler does not need the sanitizers' runtime.
PARAMETERS = ["thread_pools=1", "thread_pool_min=20", "vsl_space=1M", "auto_restart=off",
              "timeout_idle=600",
              "cc_command=exec env -u LD_PRELOAD cc -pthread -fpic -shared -o %o %s"]


def environment():
    """A VMOD that was built with ASan loads only if that runtime came first."""
    if not SANITIZED:
        return None
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    options = os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0"  # varnishd's own
    return dict(os.environ, LD_PRELOAD=runtime, ASAN_OPTIONS=options)


class Client:
    """Of the Varnish at `host` and `port`."""

    def __init__(self, name, host, port):
        self.name, self.host, self.port = name, host, port
        self.connection = self.headers = None

    def hang_up(self):
        if self.connection:
            self.connection.close()
        self.connection = None

    def _request(self, connection, url, headers, method):
        parts = urllib.parse.urlsplit(url)
        connection.request(method, url[url.index("/", len("http://")):],
                           headers={"Host": parts.netloc, **(headers or {})})
        response = connection.getresponse()
        self.headers = response.headers
        return response.status, response.read()

    def get(self, url, headers=None, method="GET", timeout=30):
        """Returns the status and the body, and leaves the rest in `headers`."""
        if not self.connection:
            self.connection = http.client.HTTPConnection(self.host, self.port, timeout=timeout)
        return self._request(self.connection, url, headers, method)


class Varnish(Client):
    """A reverse proxy for one origin. `vcl` is the site's own, after our include."""

    template = SITE
    has_own_listener = False  # as release 0.2 set it up

    def __init__(self, lab, name, origin, *peerd_flags, cache_mb=64, vcl="", peering=True):
        self.lab, self.origin = lab, origin
        self.binary = system_program("varnishd")
        if not VMOD.exists():
            raise unittest.SkipTest("the VMOD was not built")
        self.cache_mb, self.vcl, self.peering = cache_mb, vcl, peering
        self.parameters = PARAMETERS + ["thread_pool_stack=1M"] * SANITIZED
        self.user = USER if os.geteuid() == 0 else pwd.getpwuid(os.geteuid()).pw_name
        self.peerd = Peerd(lab, name)
        super().__init__(name, self.peerd.host, free_port(self.peerd.host))
        self.sibling_port, self.icp_port = free_port(self.host), free_port(self.host)
        self.dir, self.process = self.peerd.dir, None
        self.loads, self.arguments = 0, []

        # Varnish's user may not be able to enter the directory that we were built in.
        # The timeouts allow for a loaded machine.
        self.peerd.flags += [
            "--varnish-vmod", shutil.copy(VMOD, self.dir), "--varnish-user", self.user,
            "--varnish-lookup-timeout", 1, "--varnish-sibling-timeout", 2,
            "--icp-listen", f"{self.host}:{self.icp_port}",
            "--icp-proxy", f"{self.host}:{self.sibling_port}", *peerd_flags]
        if os.geteuid() == 0:
            self.peerd.flags += ["--socket-owner", f"{USER}:{USER}"]

    def listen_in_vmod(self):
        """Has the VMOD open the siblings' port, in place of a -a argument."""
        if not self.has_own_listener:
            self.peerd.flags += ["--varnish-listen", f"{self.host}:{self.sibling_port}"]

    def sibling_spec(self):
        return (f"{self.name}={self.peerd.url},proxy={self.host}:{self.sibling_port},"
                f"icp={self.icp_port}")

    def follow(self, other):
        self.peerd.flags += ["--sibling", other.sibling_spec()]

    def write_vcl(self):
        include = ""
        if self.peering:
            (self.dir / "peerd.vcl").write_text(self.peerd.ctl("config", "varnish").stdout)
            include = f'include "{self.dir}/peerd.vcl";'
        (self.dir / "site.vcl").write_text(
            self.template.format(include=include, origin=self.origin, vcl=self.vcl))
        for path in self.dir.glob("*.vcl"):
            path.chmod(0o644)
        return self.dir / "site.vcl"

    def command(self, *flags):
        return [self.binary, "-j", "none", "-n", self.dir / "varnish", "-f", self.write_vcl(),
                *(word for setting in self.parameters for word in ("-p", setting)), *flags]

    def start(self):
        """Starts Varnish. Its peerd must be running."""
        self.hang_up()
        in_vmod = "--varnish-listen" in self.peerd.flags
        listener = [] if in_vmod else ["-a", f"peerd={self.host}:{self.sibling_port}"]
        self.process = Family(
            self.command("-F", "-a", f"{self.host}:{self.port}", *listener, "-T", f"{self.host}:0",
                         "-s", f"malloc,{self.cache_mb}m", *self.arguments),
            self.dir / "varnish.log", user=self.user, env=environment())
        self.lab.callback(self._stop, self.process)
        ports = [self.port, self.sibling_port][:2 if self.peering else 1]
        self.process.wait_for(lambda: all(accepts((self.host, port)) for port in ports),
                              "Varnish's ports")
        return self

    def _stop(self, process):
        self.hang_up()
        process.kill()
        if "Panic" in process.output() or " died" in process.output():
            raise AssertionError(f"Varnish {self.name} crashed:\n{process.output()}")

    def admin(self, *words):
        done = subprocess.run([system_program("varnishadm"), "-t", "60", "-n", self.dir / "varnish",
                               *map(str, words)], capture_output=True, text=True)
        if done.returncode != 0:
            raise AssertionError(f"varnishadm {words}: {done.stdout}{done.stderr}")
        return done.stdout

    def counter(self, name):
        """One of varnishstat's. A worker adds its own when it falls idle."""
        line = subprocess.check_output([system_program("varnishstat"), "-1", "-n",
                                        self.dir / "varnish", "-f", f"MAIN.{name}"], text=True)
        return int(line.split()[1])

    def reload(self):
        """Puts the VCL, as it is now, in use. Returns its name."""
        self.loads += 1
        self.admin("vcl.load", name := f"load{self.loads}", self.write_vcl())
        self.admin("vcl.use", name)
        return name

    def get_apart(self, url, headers=None, method="GET", port=None, source="127.0.0.1"):
        """The same, on a connection of its own."""
        with contextlib.closing(http.client.HTTPConnection(
                self.host, port or self.port, timeout=30, source_address=(source, 0))) as link:
            return self._request(link, url, headers, method)

    def probe(self, url, headers=None, **options):
        """Asks as a sibling does."""
        return self.get_apart(url, {"Cache-Control": "only-if-cached", **(headers or {})},
                              port=self.sibling_port, **options)
