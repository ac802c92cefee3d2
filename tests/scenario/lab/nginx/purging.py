"""A mesh of nginxes with the module, as setup leaves it, whose site has three kinds of key."""
import os
import shutil
import urllib.parse

from lab.core import wait_until
from lab.nginx import Site
from lab.nginx.module import ModuleNginx, ModuleTest, start_module_mesh
from lab.recommended import as_set_up

CACHE_PURGE = "/usr/lib/nginx/modules/ngx_http_cache_purge_module.so"
LUA = [f"/usr/lib/nginx/modules/{name}_module.so" for name in ("ndk_http", "ngx_http_lua")]
PUBLIC = "http://www.example.test"

SITE = """
        proxy_set_header Host $http_host;
        add_header X-Result $peerd_result always;
        LINES
        location /url/ { proxy_cache_key $scheme://$http_host$request_uri; proxy_pass ORIGIN; }
        location /default/ { proxy_pass ORIGIN; }
        location /opaque/ { proxy_cache_key $http_accept|$request_uri|$host; proxy_pass ORIGIN; }
        location = /purge { peerd_purge 3s; }
        location = /denied { deny all; peerd_purge; }
"""


class TaggingSite(Site):
    """`tags` has further headers for the paths with each last segment."""

    tags = {}

    def respond(self, request):
        status, headers, body = super().respond(request)
        return status, headers | self.tags.get(request.path.rpartition("/")[2], {}), body


class PurgingTest(ModuleTest):
    def start(self, count=2, lines="", modules=(), limits="max_size=512m", **settings):
        if not all(map(os.path.exists, modules)):
            self.skipTest(f"{modules[-1]} is not installed")
        self.origin = TaggingSite(self.lab)
        self.nodes = [as_set_up(ModuleNginx(self.lab, name, origin=self.origin, site=SITE,
                                            workers=2, lines=lines), **settings)
                      for name in "ABC"[:count]]
        for node in self.nodes:
            node.config = ("".join(f"load_module {module};\n" for module in modules)
                           + node.config.replace("max_size=512m", limits))
        self.a, self.b = start_module_mesh(self.nodes)[:2]

    def wait_for_mesh(self, both_ways=True):
        for node in self.nodes:
            node.wait_for_module()
            wait_until(lambda: not both_ways or
                       node.peerd.status()["lease_members"] == len(self.nodes) - 1, "the channel")

    def url(self, path):
        return PUBLIC + path

    def ask(self, node, path, headers=None, **options):
        return node.request(self.url(path), headers, timeout=60, **options)

    def cost(self, paths, nodes=None):
        """Checks that each node gives the current pages. Returns the origin's fetches."""
        before = self.origin.total()
        for node in nodes or self.nodes:
            for path in paths:
                self.result(node, path)
        return self.origin.total() - before

    def fill(self, paths, nodes=None):
        self.cost(paths, nodes)
        for node in nodes or self.nodes:
            for path in paths:
                wait_until(lambda: self.result(node, path) == "HIT", f"{node.name} to store {path}")
        return paths

    def change(self, paths):
        self.origin.bodies.update({path: self.origin.body(path) + b"!" for path in paths})

    def purge(self, *args, node=None):
        return (node or self.a).peerd.ctl("purge", "--all", "--timeout", 30, *args).stdout

    def order(self, node, query):
        return self.ask(node, f"/purge?{urllib.parse.urlencode(query)}", method="POST")

    def settle_deletions(self, node, path):
        """Deletes one more file, and waits for its purge, which is sent after any earlier one."""
        before = node.peerd.status()["purges_sent"]
        node.file_of(self.url(path)).unlink()
        wait_until(lambda: node.peerd.status()["purges_sent"] > before, "the purge")

    def wipe(self, node):
        """As a deploy does: with nginx and peerd stopped."""
        node.hang_up()
        node.process.stop()
        node.peerd.stop()
        shutil.rmtree(node.cache)
        node.peerd.start()
        node.start()
        self.wait_for_mesh()
