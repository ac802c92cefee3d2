"""Origins that speak FastCGI, uwsgi, SCGI and HTTP/2. Each `url` is as their *_pass takes it."""
import glob
import socketserver
import struct
import unittest

from lab.core import Family, accepts, free_port
from lab.nginx.module import ModuleNginx, nginx_version
from lab.nginx.sites import SitesOrigin
from lab.servers import Server

FPM_CONFIG = """\
[global]
error_log = {dir}/error.log
[site]
listen = {address}
pm = static
pm.max_children = 2
"""

INDEX_PHP = """<?php
file_put_contents(__DIR__ . "/fetches", ".", FILE_APPEND | LOCK_EX);
$uri = $_SERVER["REQUEST_URI"];
if (str_contains($uri, "notice")) error_log("a plugin's notice, which comes before the headers");
if (str_contains($uri, "missing")) http_response_code(404);
if (str_contains($uri, "old")) header("Location: http://site.example/new/", true, 301);
if (str_contains($uri, "cart")) setcookie("cart", "1");
if (str_contains($uri, "mobile")) header("Vary: User-Agent");
header('Link: <http://site.example/wp-json/>; rel="https://api.w.org/"');
$visitor = ($_SERVER["HTTP_COOKIE"] ?? "") . ($_SERVER["HTTP_USER_AGENT"] ?? "");
echo str_repeat("<p>$uri $visitor</p>", $_GET["times"] ?? 300);
"""


class PhpFpm:
    """Its one script is `index.php`, in the folder "php" of the lab."""

    def __init__(self, lab):
        programs = glob.glob("/usr/sbin/php-fpm*")
        if not programs:
            raise unittest.SkipTest("php-fpm is not installed")
        self.dir, host = lab.new_dir("php"), lab.new_host()
        port = free_port(host)
        self.url = f"{host}:{port}"
        (self.dir / "fetches").touch()
        (self.dir / "index.php").write_text(INDEX_PHP)
        (self.dir / "fpm.conf").write_text(FPM_CONFIG.format(dir=self.dir, address=self.url))
        process = Family([programs[0], "-n", "-F", "-R", "-y", self.dir / "fpm.conf"],
                         self.dir / "fpm.out")
        lab.callback(process.kill)
        process.wait_for(lambda: accepts((host, port)), "php-fpm")

    def total(self):
        return (self.dir / "fetches").stat().st_size


class GatewayHandler(socketserver.StreamRequestHandler):
    """Answers with the request's variables. uwsgi's packet starts with a 0, and SCGI's a digit."""

    def handle(self):
        start = self.rfile.read(1)
        if start == b"\0":
            status, size = b"HTTP/1.1", struct.unpack("<Hx", self.rfile.read(3))[0]
        else:
            while not start.endswith(b":"):
                start += self.rfile.read(1) or b":"
            status, size = b"Status:", int(start[:-1]) + len(",")
        variables = self.rfile.read(size)
        self.server.requests.append(variables)
        self.wfile.write(status + (b" 404 Not Found" if b"missing" in variables else b" 200 OK")
                         + b"\r\nContent-Type: text/plain\r\n\r\n" + 1000 * variables)


class Gateway(Server):
    def __init__(self, lab, host=None):
        self.requests = []
        super().__init__(lab, GatewayHandler, host)
        self.url = f"{self.host}:{self.port}"

    def total(self):
        return len(self.requests)


def can_proxy_http2():
    return nginx_version() >= [1, 29, 4]


class Http2Origin:
    """A plain nginx in front of a SitesOrigin."""

    def __init__(self, lab):
        origin = SitesOrigin(lab)
        front = ModuleNginx(lab, "front", origin=origin, peering=False,
                            site="http2 on; location / { proxy_cache off; proxy_pass ORIGIN; }")
        self.url, self.total = f"http://{front.start().host}:{front.port}", origin.total
