"""A mesh of each release's proxies is upgraded node by node, and then changes its secret."""
import concurrent.futures
import contextlib
import itertools
import shutil
import threading

from lab.core import wait_until
from lab.differential import send
from lab.network import isolate
from lab.nginx.module import ModuleNginx, nginx_version
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy
from lab.purge_mesh import ChangingOrigin
from lab.recommended import as_set_up
from lab.release import TODAY, ReleaseChecks, for_each_release
from lab.squid import Squid, start_mesh
from lab.varied import GET
from lab.varnish import SERVICE, Varnish

setUpModule = isolate

OLD, NEW = "0" * 64, "1" * 64


class Upgrade(ReleaseChecks):
    def test_squid(self):
        def install(node):
            replace(node.dir, TODAY.helper)
        self.upgrade(SquidProxy(), install,
                     lambda name: Squid(self.lab, name, "--squid-icp-timeout", 500))

    def test_nginx(self):
        def install(node):
            node.config = node.config.replace(str(self.release.nginx_module),
                                              str(TODAY.nginx_module))
        self.upgrade(NginxProxy(), install,
                     lambda name: ModuleNginx(self.lab, name, origin=self.origin))

    def test_varnish(self):
        def install(node):
            replace(node.dir, TODAY.vmod)
        self.upgrade(VarnishProxy(), install, lambda name: Varnish(self.lab, name, self.origin))

    def upgrade(self, proxy, install, make):
        self.proxy, self.origin, self.serials = proxy, ChangingOrigin(self.lab), itertools.count()
        with self.release.selected():
            self.nodes = [make(name) for name in "ABC"]
            for node in self.nodes:
                as_set_up(node, self.release.settings, purge_siblings="yes",
                          secret_file=write_secrets(node, OLD))
            start_mesh(self.nodes)
        self.in_service = {node: threading.Lock() for node in self.nodes}

        def new_peerd(node):
            node.peerd.stop()
            node.peerd.start()

        def restart_proxy(node):
            with self.in_service[node]:  # as a load balancer would be told
                if isinstance(node, Squid):
                    node.kill()
                else:
                    proxy.stop(node)
                install(node)
                node.start()

        def rotate(nodes, *secrets):
            for node in nodes:
                write_secrets(node, *secrets)
                node.peerd.ctl("reload")
                if isinstance(node, Squid):  # its configuration holds the credential
                    with self.in_service[node]:
                        node.configure()
                        node.reconfigure()

        a, b, c = self.nodes
        with self.traffic():
            self.check("the release")
            for stage, step, node in (
                    ("A's old proxy beside a new peerd", new_peerd, a),
                    ("A upgraded", restart_proxy, a),
                    ("B's new proxy beside an old peerd", restart_proxy, b),
                    ("B's new proxy on the old configuration", new_peerd, b),
                    ("B upgraded", restart_proxy, b),
                    ("C's old proxy beside a new peerd", new_peerd, c),
                    ("all upgraded", restart_proxy, c)):
                step(node)
                self.check(stage)
            for stage, nodes, secrets in (("both secrets at A", [a], [OLD, NEW]),
                                          ("both secrets everywhere", [b, c], [OLD, NEW]),
                                          ("only the new secret at A", [a], [NEW]),
                                          ("only the new secret", [b, c], [NEW])):
                rotate(nodes, *secrets)
                self.check(stage)

    def get(self, node, path):
        answer = send(node, self.origin.url + path, GET, self.proxy.is_forward)
        self.assertEqual((answer.status, answer.body), (200, self.origin.body(path)),
                         f"at {node.name}")

    @contextlib.contextmanager
    def traffic(self):
        done = threading.Event()

        def browse():
            for i, node in enumerate(itertools.cycle(self.nodes)):
                if self.in_service[node].acquire(blocking=False):
                    try:
                        self.get(node, f"/traffic/{i // 4}")
                    finally:
                        self.in_service[node].release()
                if done.wait(0.02):
                    return
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            client = pool.submit(browse)
            try:
                yield
            finally:
                done.set()
            client.result()

    def check(self, stage):
        """Each node takes copies from each other one, and each one's purges reach all."""
        def shares(holder, asker):
            """A proxy that has lost peerd or a sibling takes a moment to try it again."""
            path = f"/shared/{next(self.serials)}"
            self.get(holder, path)
            self.get(asker, path)
            return self.origin.fetches[path] == 1 and path

        for holder, asker in itertools.permutations(self.nodes, 2):
            path = wait_until(lambda: shares(holder, asker),
                              f"{asker.name} to fetch from {holder.name}, with {stage}")
            self.origin.change([path])
            asker.peerd.ctl("purge", "--all", "--timeout", 30, self.origin.url + path)
            for node in self.nodes:
                self.get(node, path)


def write_secrets(node, *secrets):
    path = node.dir / "secret"
    path.touch(0o600)
    path.write_text("".join(f"{secret}\n" for secret in secrets))
    return path


def replace(directory, file):
    (directory / file.name).unlink()
    shutil.copy(file, directory)


# Nobody upgrades a module that no release could build.
if SERVICE != "varnish":
    del Upgrade.test_varnish
if nginx_version() >= [1, 29]:
    del Upgrade.test_nginx
for_each_release(Upgrade, globals(), since="a96888c")
