"""A stock nginx with its peerd, set up as the manual says."""
import contextlib
import hashlib
import http.client
import json
import os
import re
import signal
import urllib.parse

from lab.core import Family, LabTest, accepts, free_port, shell, system_program, wait_until
from lab.peerd import Peerd
from lab.servers import Origin, OriginHandler
from lab.squid import start_mesh

AS_NGINX = {"Peerd-Stored-Age": "1"}  # other kinds of proxy get only what is known to be public

# What keeps an nginx inside its directory, around a site's own lines. Only a master process has a
# cache manager. Workers run as we do, so that peerd may read their files.
CONFIG = """\
{user}
daemon off;
worker_processes {workers};
pid {dir}/nginx.pid;
error_log {dir}/error.log warn;
events {{ worker_connections 1024; }}
http {{
    access_log {dir}/access.log;
    client_body_temp_path {dir}/body;
    proxy_temp_path {dir}/proxy;
    fastcgi_temp_path {dir}/fastcgi;
    scgi_temp_path {dir}/scgi;
    uwsgi_temp_path {dir}/uwsgi;
    keepalive_requests 1000000;
    proxy_cache_path {cache_path};
    {http_lines}
    {include}
    server {{
        listen {host}:{port};
        proxy_cache site;
        proxy_cache_key "{key}";
        proxy_set_header Host $http_host;
        {server_lines}
        location / {{
            {location_lines}
            {ask}
        }}
        location @peerd_origin {{
            {location_lines}
            {origin_lines}
            proxy_pass {upstream};
        }}
    }}
}}
"""


class Nginx:
    """Without `origin`, it fetches from the host of each URL. The `_lines` are the site's own."""

    def __init__(self, lab, name, *peerd_flags, origin=None, cache_mb=64, peering=True, workers=1,
                 key="$scheme://$http_host$request_uri", cache_options="levels=1:2",
                 http_lines="", server_lines="", location_lines="", origin_lines=""):
        self.lab, self.name, self.binary = lab, name, system_program("nginx")
        self.peerd = Peerd(lab, name)
        self.dir, self.host = self.peerd.dir, self.peerd.host
        self.cache = self.dir / "cache"
        self.port, self.sibling_port, self.icp_port = (free_port(self.host) for _ in range(3))
        self.peering = peering
        self.process = self.connection = None

        cache_path = f"{self.cache} keys_zone=site:4m max_size={cache_mb}m {cache_options}"
        self.peerd.flags += [
            "--nginx-cache-path", cache_path, "--nginx-cache-key", key,
            "--nginx-access-log", self.dir / "requests.log",
            "--nginx-sibling-listen", f"{self.host}:{self.sibling_port}",
            "--nginx-router", f"{self.host}:{free_port(self.host)}",
            "--nginx-deadline", 0.5,  # a loaded machine must not look like a frozen peerd
            "--icp-listen", f"{self.host}:{self.icp_port}",
            "--icp-proxy", f"{self.host}:{self.sibling_port}", *peerd_flags]
        upstream = origin.url if origin else "http://$http_host"
        self.config = CONFIG.format(
            user="user root;" if os.geteuid() == 0 else "", dir=self.dir, host=self.host,
            port=self.port, workers=workers, cache_path=cache_path, key=key, upstream=upstream,
            http_lines=http_lines, server_lines=server_lines, location_lines=location_lines,
            origin_lines=origin_lines,
            include=f"include {self.dir}/peerd.conf;" if peering else "",
            ask=f"include {self.dir}/ask.conf;" if peering else f"proxy_pass {upstream};")

    def sibling_spec(self):
        return (f"{self.name}={self.peerd.url},proxy={self.host}:{self.sibling_port},"
                f"icp={self.icp_port}")

    def follow(self, other):
        self.peerd.flags += ["--sibling", other.sibling_spec()]

    def command(self, *flags):
        return [self.binary, "-p", self.dir, "-e", self.dir / "error.log",
                "-c", self.dir / "nginx.conf", *flags]

    def write_config(self):
        if self.peering:
            generated = self.peerd.ctl("config", "nginx").stdout
            (self.dir / "peerd.conf").write_text(generated)
            (self.dir / "ask.conf").write_text("".join(re.findall(r"(?m)^#\| (.*\n)", generated)))
        (self.dir / "nginx.conf").write_text(self.config)

    def start(self):
        """Starts nginx. With peering, its peerd must be running."""
        self.write_config()
        self.process = Master(self.command(), self.dir / "nginx.out")
        self.lab.callback(self.process.stop)
        self.process.wait_for(lambda: accepts((self.host, self.port)), "nginx's port")
        self.lab.callback(self.hang_up)
        return self

    def reload(self):
        """Writes the configuration again, and returns once a new worker runs."""
        def workers():
            lines = shell("ps", "-o", "pid,args", "--ppid", self.process.pid).splitlines()
            return {line.split()[0] for line in lines if line.rstrip().endswith("worker process")}
        before = workers()
        self.hang_up()
        self.write_config()
        self.process.child.send_signal(signal.SIGHUP)
        wait_until(lambda: (now := workers()) and not now & before, "nginx's new workers")

    def hang_up(self):
        if self.connection:
            self.connection.close()
        self.connection = None

    def read(self, name):
        path = self.dir / name
        return path.read_text(errors="replace") if path.exists() else ""

    def files(self):
        """The cache's finished files."""
        return [path for path in self.cache.rglob("*") if len(path.name) == 32]

    def file_of(self, url):
        """Waits for the object's file: a client can have its response before that is in place."""
        name = hashlib.md5(url.encode()).hexdigest()
        return wait_until(lambda: next(self.cache.rglob(name), None), f"the file of {url}")

    def shared_copy(self, url, headers=None):
        """Waits until peerd has read the object's file. Returns the response to a sibling."""
        return wait_until(lambda: (response := self.probe(url, headers)).status == 200 and response,
                          f"{self.name} to share {url}")

    def unshared(self, kind):
        """The counts of "not_advertised" or "not_fetched" that are not 0."""
        reasons = self.feed_status()[kind]["reasons"]
        return {name: reason["count"] for name, reason in reasons.items() if reason["count"]}

    def faults(self):
        """The fix for each of doctor's checks that fails."""
        findings = json.loads(self.peerd.ctl("doctor", "--json", expect=None).stdout)
        return {finding["check"]: finding["cure"] for finding in findings if not finding["ok"]}

    def feed_status(self):
        return self.peerd.status()["feeds"]["nginx"]

    def wait_for_objects(self, count):
        wait_until(lambda: self.peerd.status()["objects"] == count, f"{count} objects")

    def request(self, url, headers=None, method="GET", body=None, timeout=10):
        """As a client of the site. Returns the response, with its body in `.body`."""
        if not self.connection:
            self.connection = http.client.HTTPConnection(self.host, self.port, timeout=timeout,
                                                         source_address=("127.0.0.1", 0))
        return exchange(self.connection, url, headers, method, body)

    def get(self, url, headers=None, method="GET", timeout=10):
        """Returns the status and the body."""
        response = self.request(url, headers, method, timeout=timeout)
        return response.status, response.body

    def probe(self, url, headers=None, method="GET", source="127.0.0.1", absolute=False):
        """As a sibling. Returns the response, with its body in `.body`."""
        with contextlib.closing(http.client.HTTPConnection(
                self.host, self.sibling_port, timeout=10, source_address=(source, 0))) as link:
            return exchange(link, url, {"Cache-Control": "only-if-cached", **(headers or {})},
                            method, absolute=absolute)


def exchange(connection, url, headers, method, body=None, absolute=False):
    parts = urllib.parse.urlsplit(url)
    target = url if absolute else url[len(f"{parts.scheme}://{parts.netloc}"):]
    connection.request(method, target, body, {"Host": parts.netloc, **(headers or {})})
    response = connection.getresponse()
    response.body = response.read()
    return response


class Master(Family):
    def __init__(self, command, log):
        # Should we die, a master that was killed outright would leave its workers running.
        super().__init__(["setpriv", "--pdeathsig", "TERM", *command], log)


class SiteHandler(OriginHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        super().do_GET()

    do_POST = do_PURGE = do_GET


class Site(Origin):
    """An origin whose answers a test can change. `headers` adds to, or with None takes from, a
    path's; `seen` has each request's headers."""

    def __init__(self, lab, **options):
        self.statuses, self.headers, self.bodies, self.seen = {}, {}, {}, []
        super().__init__(lab, **options)
        self.RequestHandlerClass = SiteHandler

    def body(self, path):
        return self.bodies.get(path) or super().body(path)

    def respond(self, request):
        self.seen.append(request.headers)
        status, headers, body = super().respond(request)
        headers = {name: value for name, value in {**headers, **self.headers.get(request.path, {})}
                   .items() if value is not None}
        if "ETag" in headers and headers["ETag"] == request.headers["If-None-Match"]:
            return 304, {"ETag": headers["ETag"]}, b""
        if "Vary" in headers:
            body += request.headers.get(headers["Vary"], "").encode()
        return self.statuses.get(request.path, status), headers, body


class NginxTest(LabTest):
    """Two nodes, `a` and `b`, before one `origin`."""

    def start(self, *peerd_flags, **options):
        self.origin = Site(self.lab)
        self.a, self.b = (Nginx(self.lab, name, "--budget", 100, "--idle-rate", 10000,
                                *peerd_flags, origin=self.origin, **options) for name in "AB")
        start_mesh([self.a, self.b])

    def urls(self, paths):
        return [self.origin.url + path for path in paths]

    def fetch(self, node, paths, headers=None):
        """Returns how many of them cost a fetch at the origin."""
        before = self.origin.total()
        for path in paths:
            self.assertEqual(node.get(self.origin.url + path, headers),
                             (200, self.origin.body(path)))
        return self.origin.total() - before

    def warm(self, name, count=10):
        """Puts objects in A, and waits until B's peerd knows."""
        return self.warm_paths([f"/{name}/{i}?q=a%20b%2525&x=[~'|]" for i in range(count)])

    def warm_paths(self, paths):
        self.assertEqual(self.fetch(self.a, paths), len(paths))
        self.b.peerd.wait_to_know("A", self.urls(paths))
        return paths

    def claim(self, paths):
        """Has A advertise these, whatever it has."""
        self.a.peerd.cache(self.urls(paths))
        self.b.peerd.wait_to_know("A", self.urls(paths))
        return paths
