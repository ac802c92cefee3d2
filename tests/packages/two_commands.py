"""From a running proxy to a peered one, and back. run.sh runs this."""
import concurrent.futures
import contextlib
import http.client
import itertools
import json
import re
import threading
import time
import unittest

from lab.core import accepts, wait_until
from lab.servers import Origin
from machines import ROOTS, Network, make_bridge
from sites import NginxSite, SquidSite, VarnishSite

MESH_NAME = "caches.example.org"
SETUP = f"digestctl setup --yes --sibling-dns http://{MESH_NAME}:3129"
NUMBERS = itertools.count()


def new_path():
    return f"/object/{next(NUMBERS)}"


def at_once(*steps):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for future in [pool.submit(*step) for step in steps]:
            future.result()


def public_listeners(node):
    addresses = (line.split()[4] for line in node.run("ss -Hlntu").splitlines())
    return {address for address in addresses if not address.startswith(("127.", "[::1]"))}


def main_pid(node, unit):
    return int(node.run(f"systemctl show --value -p MainPID {unit}"))


def status(node):
    return json.loads(node.run("digestctl status --json"))


class TwoCommands:
    def setUp(self):
        self.network = self.enterContext(Network())
        self.origin = Origin(self.network)
        self.layer = self.network.layer_with(self.proxy)
        self.packages = ["cabdigest", *self.modules]
        self.files = " ".join(f"./{package}_*.deb" for package in self.packages)
        self.unpeered = {}

    def boot(self, *names):
        self.nodes = [self.network.boot(name, f"192.0.2.{number}", self.layer)
                      for number, name in enumerate(names, 11)]
        self.addCleanup(self.save_logs)
        at_once(*((self.start_site, node) for node in self.nodes))
        return self.nodes

    def save_logs(self):
        for node in self.nodes:
            node.attempt(f"journalctl --no-pager; tail -n 50 {self.error_log}; digestctl doctor")
            (ROOTS / f"{self.proxy}-{node.name}.log").write_text("".join(node.transcript))

    def test_setup(self):
        west, east, north = self.boot("west", "east", "north")
        self.assertFalse(self.shares(west, east), "the control")
        at_once(*((self.install, node) for node in self.nodes))

        self.network.add_name(MESH_NAME, west.address)
        self.network.add_name(MESH_NAME, east.address)
        self.set_up(west)
        self.set_up(east, secret_from=west)
        self.wait_to_share(west, east)
        self.check_unit(west)

        self.join(north)
        self.upgrade(north)
        self.wait_to_share(west, north)

        at_once((self.undo, west), (self.remove, east), (self.remove_while_stopped, north))

    def test_removal_stops_at_lines_written_by_hand(self):
        node, = self.boot("west")
        self.install(node)
        name, line = self.line_by_hand
        before = node.path(name).read_text()
        node.path(name).write_text(f"{before}{line}\n")
        refusal = node.attempt(f"apt-get -qq remove {' '.join(self.packages)}")
        self.assertNotEqual(refusal.returncode, 0)
        self.assertIn(line, refusal.stdout)
        self.restart_proxy(node)
        node.path(name).write_text(before)
        node.run(f"systemctl reload {self.proxy}")
        self.remove(node)

    def get(self, node, path):
        target, host = self.request(self.origin, path)
        with contextlib.closing(http.client.HTTPConnection(node.address, self.port, 60)) as client:
            client.request("GET", target, headers={"Host": host})
            response = client.getresponse()
            self.assertEqual((response.status, response.read()), (200, self.origin.body(path)))

    def wait_for_proxy(self, node):
        wait_until(lambda: accepts((node.address, self.port)), f"{node.name}'s proxy", 120)

    def check_caches(self, node):
        self.wait_for_proxy(node)
        path = new_path()
        self.get(node, path)
        self.get(node, path)
        self.assertEqual(self.origin.fetches[path], 1)

    def shares(self, holder, asker):
        path = new_path()
        self.get(holder, path)
        time.sleep(1)  # for the digest
        self.get(asker, path)
        return self.origin.fetches[path] == 1

    def wait_to_share(self, one, other):
        started = time.monotonic()
        for holder, asker in (one, other), (other, one):
            wait_until(lambda: self.shares(holder, asker),
                       f"{asker.name} to get a hit from {holder.name}", 120)
        print(f"\n  {one.name} and {other.name}: a sibling hit each way in "
              f"{time.monotonic() - started:.0f} s", end="", flush=True)

    def configuration(self, node):
        """Each name, mode, owner and checksum in the places where setup writes."""
        places = f"/etc/{self.proxy} /etc/systemd/system /etc/peerd*"
        return sorted(node.run(f"find {places} -printf '%p %M %u:%g %l\\n' "
                               "-type f -exec cksum {} +").splitlines())

    def restart_proxy(self, node):
        node.run(f"systemctl restart {self.proxy}")
        self.check_caches(node)

    def start_site(self, node):
        node.wait_for_boot()
        self.wait_for_proxy(node)
        self.configure(node, self.origin)
        # After a reload, nginx's old workers go on taking connections for a moment.
        node.run(f"systemctl {'restart' if self.proxy == 'nginx' else 'reload'} {self.proxy}")
        wait_until(lambda: self.serves(node), f"{node.name}'s site", 120)
        self.check_caches(node)

    def serves(self, node):
        try:
            self.get(node, new_path())
        except (AssertionError, OSError):
            return False
        return True

    def install(self, node):
        before = public_listeners(node)
        node.run(f"apt-get -qq install --install-recommends {self.files}")
        self.assertEqual(public_listeners(node), before)
        self.assertEqual(main_pid(node, "peerd"), 0)
        self.unpeered[node] = self.configuration(node)

    def set_up(self, node, secret_from=None):
        if secret_from:
            node.copy_from(secret_from, self.secret_file(secret_from))
        node.run(SETUP)

    def secret_file(self, node):
        return re.search(r"^secret-file = (.*)", node.path("/etc/peerd.conf").read_text(), re.M)[1]

    def check_unit(self, node):
        pid = main_pid(node, "peerd")
        process = node.path(f"/proc/{pid}/status").read_text()
        self.assertRegex(process, r"Uid:\t[1-9]")
        self.assertRegex(process, r"CapBnd:\t0+\n")
        self.assertRegex(process, r"Seccomp:\t2")
        node.run("systemctl is-enabled peerd; systemctl reload peerd; digestctl doctor")

        settings = node.path("/etc/peerd.conf")
        good = settings.read_text()
        settings.write_text("budget = much\n" + good)
        self.assertNotEqual(node.attempt("systemctl reload peerd").returncode, 0)
        settings.write_text(good)
        self.assertEqual(main_pid(node, "peerd"), pid)

        node.run("systemctl kill --signal KILL peerd")
        wait_until(lambda: main_pid(node, "peerd") not in (0, pid), "systemd to restart peerd")
        node.run("systemctl start peerd")  # which waits until it is ready

    @contextlib.contextmanager
    def clients_of(self, nodes):
        """Asks each node for new objects meanwhile. Every request must succeed."""
        stop = threading.Event()

        def ask(node):
            count = 0
            while not stop.wait(0.02):
                self.get(node, new_path())
                count += 1
            return count

        with concurrent.futures.ThreadPoolExecutor() as pool:
            clients = [pool.submit(ask, node) for node in nodes]
            try:
                yield
            finally:
                stop.set()
            count = sum(client.result() for client in clients)
        self.assertGreater(count, 0)
        print(f"\n  {count} requests meanwhile, none failed", end="", flush=True)

    def join(self, node):
        others = [other for other in self.nodes if other is not node]
        with self.clients_of(others):
            self.set_up(node, secret_from=others[0])
            self.network.add_name(MESH_NAME, node.address)
            for other in others:
                self.wait_to_share(node, other)

    def upgrade(self, node):
        node.run("digestctl purge http://www.example.org/purged")
        before = self.configuration(node), status(node)["purges_held"], main_pid(node, self.proxy)
        self.assertGreater(before[1], 0)
        pid = main_pid(node, "peerd")
        with self.clients_of([node]):
            node.run(f"dpkg --install {self.files}")
        self.assertNotIn(main_pid(node, "peerd"), (0, pid))
        after = self.configuration(node), status(node)["purges_held"], main_pid(node, self.proxy)
        self.assertEqual(after, before)

    def undo(self, node):
        node.run("digestctl setup --undo --yes")
        self.assertEqual(self.configuration(node), self.unpeered[node])
        self.assertEqual(main_pid(node, "peerd"), 0)
        self.check_caches(node)
        self.remove(node)

    def remove(self, node):
        pid = main_pid(node, self.proxy)
        node.run(f"apt-get -qq remove {' '.join(self.packages)}")
        self.assertEqual(main_pid(node, self.proxy), pid, "the proxy was restarted")
        self.assertEqual(node.attempt("pgrep --exact peerd").stdout, "")
        self.check_caches(node)
        self.restart_proxy(node)

    def remove_while_stopped(self, node):
        node.run(f"systemctl stop {self.proxy}; dpkg --purge {' '.join(self.packages)}")
        self.assertEqual(main_pid(node, self.proxy), 0)
        self.assertEqual(node.run("find /etc /var/lib -name '*peerd*' ! -name peerd.secret"), "")
        self.restart_proxy(node)


class Squid(SquidSite, TwoCommands, unittest.TestCase):
    pass


class Nginx(NginxSite, TwoCommands, unittest.TestCase):
    pass


class Varnish(VarnishSite, TwoCommands, unittest.TestCase):
    pass


if __name__ == "__main__":
    make_bridge()
    unittest.main()
