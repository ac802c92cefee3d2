"""A stock nginx with the module and its peerd, set up as the manual says."""
import os
import re
import struct
import unittest

from lab.core import BUILD, SANITIZED, LabTest, shell, wait_until
from lab.nginx import Nginx, Site
from lab.proxies import NginxProxy
from lab.servers import Relay
from lab.squid import start_mesh

MODULE = BUILD / "nginx/ngx_http_peerd_module.so"

CONFIG = """\
{load}
{user}
daemon off;
worker_processes {workers};
pid {dir}/nginx.pid;
error_log {dir}/error.log warn;
events {{ worker_connections {connections}; }}
http {{
    access_log {dir}/access.log;
    client_body_temp_path {dir}/body;
    proxy_temp_path {dir}/proxy;
    fastcgi_temp_path {dir}/fastcgi;
    scgi_temp_path {dir}/scgi;
    uwsgi_temp_path {dir}/uwsgi;
    keepalive_requests 1000000;
    proxy_cache_path {dir}/cache keys_zone=site:8m max_size={cache_mb}m levels=1:2;
    {http_lines}
    {peering}
    server {{
        listen {host}:{port} {listen_options};
        proxy_cache site;
        {site}
    }}
}}
"""

PEERING = """\
peerd on;
    peerd_socket {socket};
    {timeouts}
    server {{ listen {host}:{port}; peerd_serve; }}
"""

# A loaded machine must not look like a frozen peerd or sibling.
PATIENT = "peerd_timeout 10s; peerd_sibling_timeout 10s;"

URL_SITE = """
        proxy_cache_key $scheme://$http_host$request_uri;
        proxy_set_header Host $http_host;
        LINES
        location / { proxy_pass ORIGIN; }
"""

# Some sites make nginx log this by itself. It is excused where a plain nginx in the lab has too.
STALLED = "stalled cache updating"


def nginx_version():
    """As a list of numbers, which is empty if nginx is not installed."""
    printed = shell("sh", "-c", "PATH=$PATH:/usr/sbin ${CABDIGEST_NGINX:-nginx} -v 2>&1 || true")
    return [*map(int, re.findall(r"\d+", printed.partition("nginx/")[2]))]


def is_plain_nginx(folder):
    return (folder / "nginx.conf").exists() and "peerd" not in (folder / "nginx.conf").read_text()


class ModuleNginx(Nginx):
    """
    `site` is the server's own lines, or else `lines` join those of a site whose keys are URLs. In
    either and in `http_lines`, ORIGIN stands for the origin's URL, ORIGIN_ADDRESS for its host and
    port, and DIR for the node's folder.
    """

    def __init__(self, lab, name, *peerd_flags, origin, peering=True, site=URL_SITE, lines="",
                 http_lines="", workers=1, cache_mb=512, connections=1024, timeouts=PATIENT,
                 listen_options=""):
        if not MODULE.exists():
            raise unittest.SkipTest("the nginx module is not built")
        super().__init__(lab, name, origin=origin, peering=peering)
        self.binary = os.environ.get("CABDIGEST_NGINX", self.binary)
        self.peerd.flags = ["--icp-listen", f"{self.host}:{self.icp_port}",
                            "--icp-proxy", f"{self.host}:{self.sibling_port}", *peerd_flags]
        peering_lines = PEERING.format(socket=self.peerd.socket, timeouts=timeouts, host=self.host,
                                       port=self.sibling_port)
        self.config = CONFIG.format(
            load=f"load_module {MODULE};" if peering else "",
            user="user root;" if os.geteuid() == 0 else "", dir=self.dir, workers=workers,
            connections=connections, cache_mb=cache_mb, host=self.host, port=self.port,
            listen_options=listen_options, peering=peering_lines if peering else "",
            http_lines=http_lines, site=site.replace("LINES", lines))
        self.config = self.config.replace("ORIGIN_ADDRESS", origin.url.partition("://")[2])
        self.config = re.sub(r"\bDIR\b", str(self.dir), self.config.replace("ORIGIN", origin.url))
        lab.callback(self.check_log)

    def command(self, *flags):
        if not SANITIZED or "CABDIGEST_NGINX" in os.environ:
            return super().command(*flags)
        # A stock nginx frees nothing at exit, and has no runtime for the module's checks.
        runtime = shell("cc", "-print-file-name=libasan.so").strip()
        options = os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0"
        return ["env", f"LD_PRELOAD={runtime}", f"ASAN_OPTIONS={options}", *super().command(*flags)]

    def use_tls(self, authority, in_nginx=True):
        """Gives peerd a certificate, and nginx the lines that `digestctl config` then prints."""
        self.peerd.flags += [*authority.issue(self.name, self.host), *authority.trust]
        self.peerd.url = self.peerd.url.replace("http:", "https:")
        if in_nginx:
            self.config = re.sub(r"peerd on;\n.*\n(.*)\n.*serve; }", r"\1 PRINTED", self.config)

    def write_config(self):
        if "PRINTED" in self.config:
            printed = self.peerd.ctl("config", "nginx").stdout
            self.config = self.config.replace(
                "PRINTED", printed.replace(":3128", f":{self.sibling_port}"))
        (self.dir / "nginx.conf").write_text(self.config)

    def start(self):
        super().start()
        if self.peering and self.peerd.process:
            self.wait_for_module()
        return self

    def wait_for_module(self):
        def has_scanned():
            feed = self.peerd.status()["feeds"].get("nginx_module", {})
            zones = [zone for name, zone in feed.items() if name.startswith("zone_")]
            return zones and all(zone["scans"] for zone in zones)
        wait_until(has_scanned, f"peerd to scan the zones of {self.name}")

    def feed_status(self):
        return self.peerd.status()["feeds"]["nginx_module"]

    def check_log(self):
        """Fails the test if a worker crashed, or nginx found its own state wrong."""
        faults = re.findall(r".*(?:\[alert\]|\[emerg\]|Sanitizer|runtime error).*",
                            self.read("error.log") + self.read("nginx.out"))
        if any(STALLED in log.read_text(errors="replace")
               for log in self.lab.dir.glob("*/error.log") if is_plain_nginx(log.parent)):
            faults = [fault for fault in faults if STALLED not in fault]
        assert not faults, f"{self.name}: {faults[:5]}\n{self.read('error.log')[-6000:]}"


def valid_until(file):
    return struct.unpack_from("q", file.read_bytes(), 8)[0]


def through_relay(node):
    """Has siblings reach a node's port for them through a Relay, which this returns."""
    relay = Relay(node.lab, node.peerd)
    relay.target = (node.host, node.sibling_port)
    node.sibling_spec = lambda: f"{node.name}={node.peerd.url},proxy={relay.host}:{relay.port}"
    return relay


def start_module_mesh(nodes):
    """Returns once leases work between them, if they have `collapse`."""
    start_mesh(nodes)
    for node in nodes:
        if "--collapse" in node.peerd.flags:
            wait_until(lambda: node.peerd.status()["lease_members"] == len(nodes) - 1,
                       f"the members of {node.name}")
    return nodes


class ModuleProxy(NginxProxy):
    """For the differential test."""

    def make(self, lab, name, origin, peering):
        return ModuleNginx(lab, name, *self.peerd_flags, origin=origin, peering=peering, workers=3,
                           timeouts="", lines="proxy_http_version 1.1;")


class ModuleTest(LabTest):
    """`nodes` before one `origin`, with leases. The first two are `a` and `b`."""

    def start(self, *peerd_flags, count=2, origin=None, lines="", **options):
        self.origin = origin or Site(self.lab)
        lines += " add_header X-Result $peerd_result always;"
        self.nodes = start_module_mesh([
            ModuleNginx(self.lab, name, "--collapse", 20, *peerd_flags, origin=self.origin,
                        lines=lines, **options) for name in "ABCDEFGH"[:count]])
        self.a, self.b = self.nodes[:2]

    def ask(self, node, path, headers=None, **options):
        return node.request(self.origin.url + path, headers, **{"timeout": 60, **options})

    def result(self, node, path, headers=None):
        """Checks the response, and returns its $peerd_result."""
        response = self.ask(node, path, headers)
        self.assertEqual((response.status, response.body), (200, self.origin.body(path)))
        return response.headers["X-Result"]
