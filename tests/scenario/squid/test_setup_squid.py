"""`digestctl setup` and `follow` with real Squids, on hosts that have init scripts."""
import json
import re
import sys

from lab.core import LabTest, system_program, wait_until
from lab.hosts import MESH, NAME, ORIGIN, Host, Network, bring_secret, join
from lab.tls import Authority

BASE = """\
cache_effective_user proxy
pinger_enable off
netdb_filename none
dns_nameservers 127.0.0.1
shutdown_lifetime 0 seconds
cache_mem 8 MB
http_access allow localhost manager
"""
ORDINARY = BASE + """\
acl localnet src 192.0.2.0/24
http_access allow localhost
http_access allow localnet
http_access deny all
http_port 3128
"""

# Each request is on a new connection. It ends when /run/stop appears.
LOAD = f"""
import http.client, json, os, sys, time
sent, failures = 0, []
while not os.path.exists("/run/stop"):
    sent += 1
    path = f"/load{{sent if sent % 4 == 0 else 0}}"
    try:
        connection = http.client.HTTPConnection(sys.argv[1], 3128, timeout=60)
        connection.request("GET", "http://{ORIGIN}:8000" + path)
        if connection.getresponse().read() != path.encode():
            failures.append("wrong body")
        connection.close()
    except OSError as error:
        failures.append(str(error))
    time.sleep(0.01)
print(json.dumps([sent, failures]))
"""


def install(host, conf=ORDINARY):
    system_program("squid")
    host.run("install", "-d", "-o", "proxy", "/var/log/squid")
    host.write("/etc/squid/squid.conf", conf)


def start(host, port=3128, conf="/etc/squid/squid.conf"):
    squid = host.spawn("squid", "squid", "--foreground", "-f", conf)
    squid.wait_for(lambda: host.listens(port), "Squid")


def get(host, path, port=3128):
    return host.run("curl", "-sS", "-x", f"127.0.0.1:{port}", f"http://{ORIGIN}:8000{path}")


def reconfigurations(host):
    return host.read("/var/log/squid/cache.log").count("Reconfiguring Squid")


class Mesh(LabTest):
    def test_two_commands_then_a_third_node_joins_by_dns_and_all_is_undone(self):
        net = Network(self.lab)
        if net.hub.run(system_program("nft"), "add", "table", "inet", "trial", expect=None):
            self.skipTest("this kernel has no nftables, so Squid would refuse some connections")
        west, east, south = map(net.new_host, ("west", "east", "south"))
        net.publish(west, east)
        for host in net.hosts:
            install(host)
            start(host)
        before = west.files()

        diffs = west.setup("--sibling-dns", MESH, "--dry-run")
        for line in ("+strategy = cab-fp", "+collapse = 5", "+keep = always",
                     "+purge-siblings = yes", "+packet-overhead = 104",
                     "+on-empty = flush", "+state-dir = /var/lib/peerd",
                     "+include /etc/squid/peerd.conf",
                     "+cache_peer 192.0.2.2 sibling 3128 3130", "create /etc/peerd.secret"):
            self.assertIn(line, diffs)
        self.assertEqual(west.files(), before)

        printed = west.setup("--sibling-dns", MESH, "--resolve-interval", 0.5)
        self.assertIn("$ digestctl doctor", printed)
        self.assertEqual(re.findall(r"^FAULT +(\S+ \S+)", printed, re.M), ["sibling 192.0.2.2"])
        self.assertNotIn(west.read("/etc/peerd.secret").strip(), printed)
        bring_secret(west, east)
        join(east, printed)
        net.wait_for_sibling_hit(get, west, east)
        self.assertEqual(west.run("ps", "-C", "peerd", "-o", "user="), "proxy\n")
        self.assertEqual(east.run("stat", "-c", "%U %G %a", "/etc/peerd.secret"),
                         "root proxy 640\n")
        self.assertIn(" --proofs\n", diffs)
        for source in [], ["-c", "/etc/peerd.conf"]:
            self.assertEqual(west.run("digestctl", *source, "config", "squid"),
                             west.read("/etc/squid/peerd.conf"))

        once, peerd = west.files(), west.read("/run/peerd.pid")
        self.assertIn("No file needs to change", west.setup("--sibling-dns", MESH))
        self.assertEqual((west.files(), west.read("/run/peerd.pid")), (once, peerd))
        self.assertEqual(reconfigurations(west), 1)

        load = net.hub.spawn("load", sys.executable, "-c", LOAD, west.address)
        bring_secret(west, south)
        join(south, printed)
        net.publish(west, east, south)
        net.wait_for_sibling_hit(get, south, west)
        net.wait_for_sibling_hit(get, east, south)
        self.assertEqual(reconfigurations(west), 2)

        west.run("digestctl", "setup", "--undo")
        net.hub.write("/run/stop", "")
        sent, failures = json.loads(wait_until(load.output, "the load to end", 90))
        net.publish(west, east)
        after = west.files()
        self.assertEqual(after | {"/etc/hosts": None}, before | {"/etc/hosts": None})
        self.assertFalse(west.listens(3129))
        self.assertEqual(get(west, "/after"), "/after")
        self.assertIn("nothing to undo", west.run("digestctl", "setup", "--undo"))
        self.assertGreater(sent, 20)
        self.assertEqual(failures, [])
        self.assertEqual(west.run("nft", "list", "ruleset"), "")

    def test_the_first_node_picks_ports_and_one_that_joins_must_agree(self):
        net = Network(self.lab)
        west, east, south = map(net.new_host, ("west", "east", "south"))
        net.publish(west, east, south)
        private = ORDINARY.replace("http_port 3128", "http_port 127.0.0.1:3128")
        install(west, private + "http_port 3129 intercept\n")
        install(east, private)
        install(south, private + "http_port 3229\n")
        start(west)
        start(east)

        printed = west.setup("--sibling-dns", MESH)
        moved = f"--sibling-dns http://{NAME}:3229,proxy=3228"
        self.assertIn(moved + "\n", printed)
        self.assertIn("No file needs to change", west.setup("--sibling-dns", MESH, "--dry-run"))
        bring_secret(west, east)
        join(east, printed)
        net.wait_for_sibling_hit(get, west, east)

        before = south.files()
        refusal = south.setup("squid", *moved.split(), expect=1)
        self.assertIn("192.0.2.1 is already running with port 3229", refusal)
        self.assertEqual(south.files(), before)


class OneHost(LabTest):
    def setUp(self):
        super().setUp()
        self.host = Host(self.lab, "west")
        self.host.write("/etc/hosts", f"127.0.0.1 localhost west\n192.0.2.2 {NAME}\n")

    def test_configuration_as_people_keep_it_and_later_edits_survive_an_undo(self):
        host, conf = self.host, "/etc/my squid/main.conf"
        install(host)
        host.write(conf, (BASE + '# ours\ninclude "/etc/my squid/parts/*.conf"\n'
                          "http_access deny all").replace("\n", "\r\n"), 0o640)
        host.write("/etc/my squid/parts/a.conf", "include /etc/squid/linked.conf\n")
        host.write("/etc/kept/ports", b"# caf\xe9\nhttp_port \\\n  8080\nicp_port \\\n  0\n"
                   b"cache_store_log none\nhttp_access allow localhost\n")
        host.path("/etc/squid/linked.conf").symlink_to("../kept/ports")
        host.write("/etc/peerd.conf", "Budget = 4 ; ours\r\nstrategy = cab-fp\r\nkeep = never")
        host.write("/etc/a #secret", "0123456789abcdef" * 4 + "\n", 0o600)
        start(host, 8080, conf)
        before = host.files()

        host.setup("squid", "--proxy-config", conf, "--sibling-dns", MESH, "--strategy", "cab",
                   "--secret-file", "/etc/a #secret")
        self.assertTrue(host.listens(3128))
        self.assertNotIn("\n", host.read(conf).replace("\r\n", ""))
        status = json.loads(host.run("digestctl", "status", "--json"))
        self.assertEqual(status["strategy"], "cab")
        settings = host.read("/etc/peerd.conf")
        self.assertIn('secret-file = "/etc/a #secret"\r\n', settings)
        self.assertNotIn("keep = always", settings)
        self.assertIn("No file needs to change", host.setup("--dry-run"))

        host.write(conf, host.read(conf) + "\r\nvia off\r\n", 0o640)
        self.assertIn("-include", host.run("digestctl", "setup", "--undo", "--dry-run"))
        host.run("digestctl", "setup", "--undo")
        after = host.files()
        self.assertEqual(after.pop(conf)[0], before.pop(conf)[0] + b"\r\nvia off\r\n")
        self.assertEqual(after, before)

    def test_the_earlier_defaults_are_replaced_and_choices_stay(self):
        host = self.host
        install(host)
        earlier = (f"# BEGIN digestctl setup\nsibling-dns = {MESH}\ncollapse = 2\nkeep = hot\n"
                   "# END digestctl setup\n")
        host.write("/etc/peerd.conf", earlier)
        diffs = host.setup("squid", "--dry-run")
        for line in "-keep = hot", "+keep = always", "+purge-siblings = yes", " collapse = 2":
            self.assertIn(line + "\n", diffs)

        printed = host.setup("squid", "--keep", "hot", "--purge-siblings=no")
        self.assertIn(" --keep hot --purge-siblings=no", printed)
        self.assertIn("No file needs to change", host.setup("--dry-run"))

    def test_a_terminal_is_asked_what_an_emptied_cache_means_once(self):
        host = self.host
        install(host)
        setup = f"digestctl setup squid -c /etc/peerd.conf --sibling-dns {MESH}"
        command = "script", "-qec", setup, "/dev/null"
        printed = host.run(*command, stdin="maybe\nwarm\n")
        self.assertEqual(printed.count("flush or warm?"), 2)
        self.assertIn(" --on-empty warm", printed)
        self.assertIn("on-empty = warm\n", host.read("/etc/peerd.conf"))
        self.assertNotIn("flush or warm?", host.run(*command))

    def test_a_certificate_opens_a_port_for_tls(self):
        host = self.host
        install(host)
        authority = Authority(self.lab, "ca")
        authority.issue("west", "192.0.2.1")
        for name in "west.pem", "west.key":
            host.write(f"/etc/{name}", (authority.dir / name).read_text())
        diffs = host.setup("squid", "--sibling-dns", MESH.replace("http", "https"), "--dry-run",
                           "--tls-cert", "/etc/west.pem", "--tls-key", "/etc/west.key")
        for text in ("+squid-tls-port = 3133", "+https_port 0.0.0.0:3133 tls-cert=/etc/west.pem",
                     "+cache_peer 192.0.2.2 sibling 3133 3130", f" tls tls-domain={NAME}"):
            self.assertIn(text, diffs)

    def test_a_second_squid_is_not_passed_over(self):
        host, other = self.host, "/etc/squid-deb-proxy/squid-deb-proxy.conf"
        install(host)
        host.write(other, ORDINARY.replace("3128", "8000") + "pid_filename /run/other.pid\n")
        start(host, 8000, other)
        self.assertIn(f"configured in {other}.", host.setup("--sibling-dns", MESH, "--dry-run"))
        start(host)
        self.assertIn(f"`--proxy-config {other}` or `--proxy-config /etc/squid/squid.conf`",
                      host.setup("--sibling-dns", MESH, expect=1))

    def test_the_unit_hides_no_cache(self):
        host = self.host
        host.use_systemd()
        for directory, lines in (("/var/spool/squid", []), ("/tmp/squid", ["PrivateTmp=no"]),
                                 ("/home/squid", ["ProtectHome=read-only"])):
            install(host, ORDINARY + f"cache_dir ufs {directory} 100 16 256\n")
            diffs = host.setup("squid", "--sibling-dns", MESH, "--dry-run")
            self.assertEqual(re.findall(r"^\+(PrivateTmp.*|ProtectHome.*)\n\+ExecStart=$", diffs,
                                        re.M), lines)

    def test_a_failure_leaves_every_file_and_squid_as_they_were(self):
        host = self.host
        install(host)
        start(host)
        cases = [
            ("no_such_directive 1\n", [], "squid -k parse"),
            ("http_port nonsense\n", [], 'squid.conf:13: "nonsense" is not a port'),
            ("if true\n", [], "squid.conf:13: `if` has no `endif`"),
            ("cache_store_log udp://192.0.2.9:9\n", [], "digestctl config squid >"),
            ("", ["--secret-file", "/etc/mistyped"], "there is no secret-file /etc/mistyped"),
            ("", ["--listen", "0.0.0.0:3128"], "port 3128, for peerd, is taken"),
            ("", ["--listen", "198.51.100.1:3129"], "peerd did not start"),
            ("", ["--state-dir", "/etc"], "cannot write in /etc"),
            ("", ["--tls-cert", "/etc/a\nlisten = 0.0.0.0:1"], "control character"),
        ]
        for line, flags, message in cases:
            with self.subTest(message):
                host.write("/etc/squid/squid.conf", ORDINARY + line)
                before = host.files()
                self.assertIn(message, host.setup("squid", "--sibling-dns", MESH, *flags, expect=1))
                self.assertEqual(host.files(), before)
        self.assertEqual(reconfigurations(host), 0)

    def test_follow_bounds_its_rate_and_keeps_the_file_that_squid_accepts(self):
        host = self.host
        install(host, "include /etc/squid/ours.conf\n" + ORDINARY)
        host.write("/etc/peerd.conf", f"sibling-dns = {MESH}\nresolve-interval = 0.1\n")
        generated = host.run("digestctl", "-c", "/etc/peerd.conf", "config", "squid")
        self.assertIn("cache_peer 192.0.2.2 ", generated)
        host.write("/etc/squid/ours.conf", generated)
        follow = ["digestctl", "-c", "/etc/peerd.conf", "follow", "--reload-interval", "500"]

        host.write("/etc/hosts", f"127.0.0.1 west\n192.0.2.3 {NAME}\n")
        host.write("/etc/squid/squid.conf", host.read("/etc/squid/squid.conf") + "half_edited\n")
        refused = host.spawn("refused", *follow)
        refused.wait_for(lambda: "stay as they are" in refused.output(), "the parser's refusal")
        self.assertEqual(host.read("/etc/squid/ours.conf"), generated)

        install(host, "include /etc/squid/ours.conf\n" + ORDINARY)
        follower = host.spawn("follow", *follow)
        follower.wait_for(lambda: "now lists 1 sibling" in follower.output(), "the change")
        host.write("/etc/hosts", f"127.0.0.1 west\n192.0.2.4 {NAME}\n")
        host.run("sleep", 1)  # ten times resolve-interval
        self.assertIn("cache_peer 192.0.2.3 ", host.read("/etc/squid/ours.conf"))
