"""One proxy, unpeered proxies or a mesh, and what an operator does to each."""
import asyncio
import contextlib
import os
import re
import shutil
import struct
import subprocess
import time
import unittest

from lab.core import program, shell, system_program, wait_until
from lab.nginx.module import ModuleNginx
from lab.proxies import NginxProxy, VarnishProxy, drop_varnish_timeouts
from lab.recommended import as_set_up
from lab.rule import sites
from lab.rule.schedule import LANGUAGES
from lab.rule.wire import request
from lab.squid import Squid
from lab.varnish import Varnish

CONFIRM_S = 30
CACHE_PURGE = "/usr/lib/nginx/modules/ngx_http_cache_purge_module.so"


class Fleet:
    """With `settings` it is a mesh. `is_patient` allows for a loaded machine in its timeouts."""

    is_forward = forgets_at_restart = False

    def __init__(self, lab, origin, names, settings=None, is_patient=True):
        self.lab, self.origin, self.settings, self.is_patient = lab, origin, settings, is_patient
        self.name, self.is_mesh = origin.fleet_name, settings is not None
        self.nodes, self.generations, self.locks = {}, {}, {}
        self.away, self.cut_off = set(), set()
        self.join(*names)

    # What each proxy does in its own way

    def make(self, name):
        raise NotImplementedError

    def stop_proxy(self, node):
        raise NotImplementedError

    def empty_cache(self, node):
        """While the proxy is stopped."""

    def siblings_changed(self, node):
        """After its peerd has been told."""

    def wait_for_proxy(self, node, are_new):
        """Until it uses every sibling."""

    async def drop(self, node, pages, is_soft):
        """Purges these at one node, with what a stock proxy has."""
        raise NotImplementedError

    # Events

    def node(self, name):
        """The one proxy takes what is meant for any node."""
        return self.nodes["A" if len(self.nodes) == 1 else name]

    def present(self):
        return [name for name in self.nodes if name not in self.away]

    def sharing_with(self, name):
        """The nodes whose copies it can take."""
        return {other for other in self.present() if other not in self.cut_off
                and self.generations.get(other) == self.generations.get(name)}

    def is_whole(self):
        return not self.away and not self.cut_off

    def write_settings(self, name):
        lines = [f"sibling = {node.sibling_spec()}" for other, node in self.nodes.items()
                 if other != name]
        lines += [f"generation = {self.generations[name]}"] if name in self.generations else []
        (self.nodes[name].dir / "node.conf").write_text("".join(f"{line}\n" for line in lines))

    def join(self, *names):
        new = [name for name in names if name not in self.nodes]
        for name in new:
            self.nodes[name] = node = self.make(f"{self.name}-{name}")
            self.locks[name] = asyncio.Lock()
            if self.is_mesh:
                as_set_up(node, self.settings).peerd.flags += ["-c", node.dir / "node.conf"]
            if self.generations:
                self.generations[name] = max(self.generations.values())
        others = [name for name in self.present() if name not in names]
        for name in names if self.is_mesh else []:
            self.write_settings(name)
            self.nodes[name].peerd.start()
        for name in names:
            self.nodes[name].start()
            self.away.discard(name)
        for name in others if new and self.is_mesh else []:
            self.write_settings(name)
            self.nodes[name].peerd.ctl("reload")
            self.siblings_changed(self.nodes[name])
        self.wait_until_peered(are_new=bool(new))

    def leave(self, name):
        self.stop_proxy(self.nodes[name])
        self.nodes[name].peerd.stop()
        self.away.add(name)

    def restart(self, name):
        self.leave(name)
        self.join(name)

    def restart_peerd(self, name):
        if self.is_mesh:
            self.nodes[name].peerd.stop()
            self.nodes[name].peerd.start()
            self.wait_until_peered()

    def empty(self, name, generation=None):
        self.leave(name)
        self.empty_cache(self.nodes[name])
        if generation:
            self.generations[name] = self.generations.get(name, 0) + 1
        self.join(name)

    def processes(self, name):
        return filter(None, (self.nodes[name].process, self.nodes[name].peerd.process))

    def freeze(self, name):
        for process in self.processes(name):
            process.freeze()
        self.away.add(name)

    def thaw(self, name):
        for process in self.processes(name):
            process.thaw()
        self.away.discard(name)
        self.wait_until_peered()

    def cut(self, *names):
        self.cut_off = set(names)
        rules = [f"ip {end}addr {node.host} ip {other}addr != {node.host} th {end}port "
                 f"{{ {node.peerd.port}, {node.sibling_port}, {node.icp_port} }} drop"
                 for node in map(self.nodes.get, names) for end, other in ("sd", "ds")]
        if self.is_mesh:
            shell(system_program("nft"), "-f", "-", stdin="\n".join([
                "table ip cut { chain input { type filter hook input priority 0;", *rules, "}\n}"]))

    def heal(self):
        self.cut_off = set()
        if self.is_mesh:
            shell(system_program("nft"), "delete", "table", "ip", "cut")
        self.wait_until_peered()

    def wait_until_peered(self, are_new=False):
        if not self.is_mesh or not self.is_whole():
            return
        for node in self.nodes.values():
            node.peerd.wait_for_siblings()
            wait_until(lambda: node.peerd.status()["lease_members"] == len(self.nodes) - 1,
                       f"the members of {node.name}")
            self.wait_for_proxy(node, are_new)
        for node in self.nodes.values() if self.settings.get("purge-siblings") else []:
            node.peerd.ctl("purge", "--all", "--timeout", CONFIRM_S, self.url("/mark"))

    # Requests and purges

    def url(self, path):
        return (self.origin.url if self.is_forward else "http://site.test") + path

    async def send(self, node, method, path, **fields):
        url = self.url(path)
        return await request(node, method, url if self.is_forward else path,
                             {"Host": url.split("/")[2], "Content-Length": 0,
                              **{name.replace("_", "-"): value for name, value in fields.items()}})

    async def must_send(self, node, method, path, **fields):
        status, _, _ = await self.send(node, method, path, **fields)
        # ngx_cache_purge says that it had no such page with 404, or in 2.5 with 412.
        assert status in (200, 404, 412), f"{node.name} gave {status} for {method} {path}"

    async def purge_all(self, node, *words):
        """Returns whether every node confirmed it, as each must if it can be reached."""
        command = [program("digestctl"), "-s", node.peerd.socket, "purge", "--all", "--timeout",
                   str(CONFIRM_S if self.is_whole() else 0.3), *words]
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert done.returncode == 0 or not self.is_whole(), \
            f"purge --all {' '.join(words)} at {node.name}:\n{done.stdout}{done.stderr}"
        return done.returncode == 0

    async def purge(self, name, way, scope, page, covered):
        """Returns whether a mesh has confirmed it."""
        node, is_soft = self.node(name), way.endswith("-soft")
        if not way.startswith(("ctl", "api")):
            return await self.relayed(name, self.site_purge(node, way, page))
        text = {"url": self.url(page.path), "tag": page.tag, "prefix": self.url(page.prefix)}
        if self.is_mesh and way.startswith("api") and self.is_whole():
            async with self.locks[name]:
                status, _, body = await self.send(
                    node, "POST", f"/purge?{scope}={text[scope]}{'&soft' * is_soft}")
            assert status == 200, f"peerd_purge at {node.name} gave {status}: {body}"
            return True
        if self.is_mesh:
            words = ["--soft" * is_soft, f"--{scope}" * (scope != "url"), text.get(scope)]
            async with self.locks[name]:
                return await self.purge_all(node, *filter(None, words))
        for each in self.present():  # as a loop would, that runs on the node
            if self.nodes[each] is node or each not in self.cut_off:
                await self.drop(self.nodes[each], covered, is_soft)
        return False

    async def site_purge(self, node, way, page):
        """Returns whether it was one that a mesh must relay."""
        await self.drop(node, [page], way.endswith("-soft"))
        return True

    async def relayed(self, name, action):
        """A node's purges travel in order, so a later one's confirmation is this one's too."""
        if not self.is_mesh:
            await action
            return False
        peerd = self.nodes[name].peerd
        async with self.locks[name]:
            before = (await asyncio.to_thread(peerd.status))["purges_sent"]
            if not await action:
                return False
            await asyncio.to_thread(wait_until, lambda: peerd.status()["purges_sent"] > before,
                                    f"{peerd.name} to relay its proxy's purge", 10)
            return await self.purge_all(self.nodes[name], self.url("/mark"))


class Nginxes(Fleet):
    VALID_SEC_AT = 8  # in a cache file
    keys = {}  # the path of the page in each cache file

    def make(self, name):
        if not os.path.exists(CACHE_PURGE):
            raise unittest.SkipTest("ngx_cache_purge is not installed")
        server = sites.nginx_server(f"{self.origin.host}:{self.origin.fastcgi_port}")
        if self.is_mesh and "purge-siblings" in self.settings:
            server += f"location = /purge {{ peerd_purge {CONFIRM_S}s; }}"
        node = ModuleNginx(
            self.lab, name, origin=self.origin, peering=self.is_mesh, http_lines=sites.NGINX_HTTP,
            site=server, timeouts="peerd_timeout 2s; peerd_sibling_timeout 2s;" * self.is_patient)
        node.config = f"load_module {CACHE_PURGE};\n{node.config}"
        return node

    def stop_proxy(self, node):
        NginxProxy().stop(node)

    def empty_cache(self, node):
        for zone in "cache", "pages":
            shutil.rmtree(node.dir / zone)

    def files(self, node, pages):
        listed = shell("find", node.dir / "cache", node.dir / "pages", "-ignore_readdir_race",
                       "-type", "f", "!", "-name", "*.*")
        for path in listed.split():
            with contextlib.suppress(FileNotFoundError):
                if path not in self.keys:
                    with open(path, "rb") as file:
                        self.keys[path] = re.search(rb"\nKEY: .*?(/[\w-]+/\d+/\d+/\d+)",
                                                    file.read(1000))[1].decode()
                if any(self.keys[path] == page.path for page in pages):
                    yield path

    async def drop(self, node, pages, is_soft):
        paths = await asyncio.to_thread(list, self.files(node, pages))
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                if is_soft:
                    with open(path, "r+b") as file:
                        file.seek(self.VALID_SEC_AT)
                        file.write(struct.pack("q", int(time.time()) - 1))
                else:
                    os.unlink(path)
        return paths

    async def site_purge(self, node, way, page):
        """Deleting a page's files purges what the node had of it, which may be one variant."""
        if way == "rm":
            return bool(await self.drop(node, [page], False)) and not page.varies
        for language in LANGUAGES[:2 if page.world.site.hashes_language else 1]:
            await self.must_send(node, "GET", f"/purge{page.path}", Accept_Language=language)
        return True


class Varnishes(Fleet):
    forgets_at_restart = True

    def make(self, name):
        node = Varnish(self.lab, name, self.origin, cache_mb=256, vcl=sites.vcl(),
                       peering=self.is_mesh)
        node.parameters.append("thread_pool_min=150")
        return node if self.is_patient else drop_varnish_timeouts(node)

    def stop_proxy(self, node):
        VarnishProxy().kill(node)

    async def drop(self, node, pages, is_soft):
        for page in pages:
            for language in LANGUAGES[:2 if page.world.site.hashes_language else 1]:
                await self.must_send(node, "SOFT" if is_soft else "PURGE", page.path,
                                     Accept_Language=language)

    async def site_purge(self, node, way, page):
        if way == "ban":
            await self.must_send(node, "BAN", "/", Expression=f"obj.http.xkey == {page.tag}")
        elif way.startswith("xkey"):
            await self.must_send(node, way.upper().replace("-", ""), "/", Tag=page.tag)
        else:
            await super().site_purge(node, way, page)
        return True


class Squids(Fleet):
    is_forward = True

    def make(self, name):
        return Squid(self.lab, name, *("--squid-icp-timeout", 500) * self.is_patient,
                     cache_mb=256, extra=sites.SQUID)

    def stop_proxy(self, node):
        node.kill()

    def empty_cache(self, node):
        shutil.rmtree(node.dir / "cache")

    def siblings_changed(self, node):
        node.configure()
        node.reconfigure()

    def wait_for_proxy(self, node, are_new):
        """A sibling that has missed ICP queries stays dead to Squid until it has answered one."""
        if are_new:
            node.probe_peers(len(self.nodes) - 1)

    async def drop(self, node, pages, is_soft):
        """Squid's PURGE removes only the variant that it names."""
        for page in pages:
            if page.varies:
                for language in LANGUAGES:
                    await self.must_send(node, "PURGE", page.path, Accept_Language=language)
            else:
                await self.must_send(node, "PURGE", page.path)


FLEETS = {"nginx": Nginxes, "varnish": Varnishes, "squid": Squids}
