"""`digestctl setup` with real Varnishes, under a stand-in for systemctl and the init script."""
from lab.core import BUILD, LabTest, system_program, wait_until
from lab.hosts import MESH, ORIGIN, Network, bring_secret, join

VCL = f"""\
/* vcl 4.0; was here */
# include "peerd.vcl";
vcl 4.1; backend origin {{ .host = "{ORIGIN}"; .port = "8000"; }}
sub vcl_deliver {{ set resp.http.Note = {{"import peerd; #"}}; }}
"""
UNIT = """\
[Service]
ExecStart=/usr/sbin/varnishd -F \\
# the clients' port
    -a :6081 -T localhost:6082 -p thread_pool_min=10 \\
    -f "/etc/my varnish/site.vcl" -s main=malloc,16m \\
    -p "cc_command=exec cc -pthread -fpic -shared -o %%o %%s"
"""
# Debian 13 has none of its own.
INIT_SCRIPT = """\
#!/bin/sh
. /etc/default/varnish
case $1 in
status) pgrep -x varnishd ;;
start) varnishd -P /run/varnishd.pid $DAEMON_OPTS ;;
stop)
    kill "$(cat /run/varnishd.pid)"
    while pgrep -x varnishd; do sleep 0.1; done
    ;;
*) exit 2 ;;
esac
"""


def get(host, path):
    return host.run("curl", "-sS", "-H", "Host: site.test", f"http://127.0.0.1:6081{path}",
                    expect=None)


class Varnish(LabTest):
    def setUp(self):
        super().setUp()
        system_program("varnishd")
        if not (BUILD / ".libs/libvmod_peerd.so").exists():
            self.skipTest("the VMOD was not built")
        self.net = Network(self.lab)

    def serving(self, host, path):
        wait_until(lambda: get(host, path) == path, "Varnish", 90)

    def under_systemd(self, name, folder):
        host = self.net.new_host(name)
        host.use_systemd()
        host.write("/etc/my varnish/site.vcl", VCL.replace("\n", "\r\n"))
        host.write(f"{folder}/varnish.service", UNIT)
        host.run("systemctl", "start", "varnish")
        host.systemctl_calls()
        return host

    def test_it_asks_before_a_restart_and_an_undo_can_keep_the_cache(self):
        west = self.under_systemd("west", "/run/systemd/system")
        east = self.under_systemd("east", "/etc/systemd/system")
        self.serving(west, "/first")
        self.serving(east, "/first")
        before = {west: west.files()}
        siblings = ["--sibling", "east=http://192.0.2.2:3129"]

        for answer in ("", "n\n"):
            self.assertIn("empties its cache", west.setup(*siblings, stdin=answer, expect=1))
        self.assertEqual((west.files(), west.systemctl_calls()), (before[west], []))

        printed = west.setup(*siblings, stdin="y\n")
        self.assertEqual(west.systemctl_calls(),
                         ["daemon-reload", "restart peerd", "enable peerd", "restart varnish"])
        self.assertIn("User=vcache\n",
                      west.read("/etc/systemd/system/peerd.service.d/50-setup.conf"))
        self.assertIn("--sibling west=http://192.0.2.1:3129", printed)
        bring_secret(west, east)
        before[east] = east.files()
        join(east, printed, "--yes")
        self.assertNotIn("sibling = east", east.read("/etc/peerd.conf"))
        self.serving(west, "/kept")
        self.serving(east, "/other")
        self.net.wait_for_sibling_hit(get, west, east)

        self.assertIn("No file needs to change", west.setup(*siblings))
        self.assertEqual(west.systemctl_calls(), [])

        self.assertIn("stays open", west.run("digestctl", "setup", "--undo", "--no-restart"))
        self.assertEqual(west.systemctl_calls(), ["daemon-reload", "stop peerd", "disable peerd",
                                                  "daemon-reload"])
        self.assertRegex(west.run("varnishadm", "vcl.list"), r"active .* setup_")
        self.assertIn("-a peerd=0.0.0.0:3128", west.setup(*siblings, "--dry-run"))
        self.assertEqual((get(west, "/kept"), self.net.fetches("/kept")), ("/kept", 1))
        east.run("systemctl", "stop", "varnish")
        east.run("digestctl", "setup", "--undo")
        self.assertEqual({host: host.files() for host in before}, before)

    def test_under_the_init_script_and_with_vcl_that_is_refused(self):
        host = self.net.new_host("west")
        if not host.path("/etc/init.d/varnish").exists():
            host.write("/etc/init.d/varnish", INIT_SCRIPT, 0o755)
        host.write("/etc/default/varnish", 'DAEMON_OPTS="-a :6081 \\\n -T localhost:6082 '
                   '-p thread_pool_min=10 -f /etc/varnish/site.vcl -s malloc,16m"')
        for text, message in (("# none\nbackend a none;\n", "site.vcl:2: the file must start"),
                              (VCL + "sub vcl_recv { nonsense; }\n", "nonsense")):
            host.write("/etc/varnish/site.vcl", text)
            before = host.files()
            self.assertIn(message,
                          host.setup("varnish", "--sibling-dns", MESH, "--yes", expect=1))
            self.assertEqual(host.files(), before)

        host.write("/etc/varnish/site.vcl", VCL)
        before = host.files()
        self.assertIn("once it is started", host.setup("varnish", "--sibling-dns", MESH))
        host.run("sh", "-c", "/etc/init.d/varnish start >/var/log/start.log 2>&1")
        self.assertTrue(host.listens(3128) and host.listens(6081))
        host.run("digestctl", "setup", "--undo", "--yes")
        self.assertEqual(host.files(), before)
        self.assertFalse(host.listens(3128))
        self.serving(host, "/after")

    def test_with_no_service_it_writes_the_vcl_and_prints_the_listener(self):
        host = self.net.new_host("west")
        host.run("rm", "-f", "/etc/init.d/varnish")
        host.write("/etc/varnish/default.vcl", VCL)
        before = host.files()
        self.assertIn("restart varnishd yourself, with -a peerd=0.0.0.0:3128",
                      host.setup("varnish", "--sibling-dns", MESH))
        self.assertIn('include "/etc/varnish/peerd.vcl";', host.read("/etc/varnish/default.vcl"))
        host.run("digestctl", "setup", "--undo")
        self.assertEqual(host.files(), before)
