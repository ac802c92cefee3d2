"""`digestctl setup` with real Varnishes, under a stand-in for systemctl and the init script."""
from lab.core import BUILD, LabTest, system_program, wait_until
from lab.hosts import MESH, ORIGIN, Network, bring_secret, join
from lab.varnish import SERVICE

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
INIT_SCRIPT = f"""\
#!/bin/sh
. /etc/default/{SERVICE}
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

    def under_systemd(self, name, folder, unit=UNIT):
        host = self.net.new_host(name)
        host.use_systemd()
        host.write("/etc/my varnish/site.vcl", VCL.replace("\n", "\r\n"))
        host.write(f"{folder}/{SERVICE}.service", unit)
        host.run("systemctl", "start", SERVICE)
        host.systemctl_calls()
        return host

    def test_a_setup_and_its_undo_keep_the_cache(self):
        west = self.under_systemd("west", "/run/systemd/system")
        east = self.under_systemd("east", "/etc/systemd/system")
        self.serving(west, "/first")
        self.serving(east, "/first")
        before = {west: west.files()}
        siblings = ["--sibling", "east=http://192.0.2.2:3129"]

        printed = west.setup(*siblings)
        self.assertEqual(west.systemctl_calls(), ["daemon-reload", "restart peerd", "enable peerd"])
        self.assertIn("varnish-listen = 0.0.0.0:3128", west.read("/etc/peerd.conf"))
        self.assertIn("User=vcache\n",
                      west.read("/etc/systemd/system/peerd.service.d/50-setup.conf"))
        self.assertIn("--sibling west=http://192.0.2.1:3129", printed)
        bring_secret(west, east)
        before[east] = east.files()
        join(east, printed)
        self.assertNotIn("sibling = east", east.read("/etc/peerd.conf"))
        self.serving(west, "/kept")
        self.serving(east, "/other")
        self.net.wait_for_sibling_hit(get, west, east)

        self.assertIn("No file needs to change", west.setup(*siblings))
        self.assertEqual(west.systemctl_calls(), [])

        west.run("digestctl", "setup", "--undo")
        self.assertEqual(west.systemctl_calls(), ["daemon-reload", "stop peerd", "disable peerd",
                                                  "daemon-reload"])
        self.assertRegex(west.run("varnishadm", "vcl.list"), r"active .* setup_")
        wait_until(lambda: not west.listens(3128), "the port to close")
        self.assertEqual((get(west, "/first"), self.net.fetches("/first")), ("/first", 2))
        east.run("systemctl", "stop", SERVICE)
        east.run("digestctl", "setup", "--undo")
        self.assertEqual({host: host.files() for host in before}, before)

    def test_the_port_is_no_wider_than_it_must_be_and_closes_without_the_include(self):
        unit = UNIT.replace("-a :6081", "-a 127.0.0.1:6081")
        west = self.under_systemd("west", "/run/systemd/system", unit)
        self.serving(west, "/first")
        printed = west.setup("--sibling", "east=http://192.0.2.2:3129")
        self.assertIn("is on 192.0.2.1 alone", printed)
        self.assertEqual(west.run("ss", "-Hltn", "sport = :3128").split()[3::5], ["192.0.2.1:3128"])

        west.write("/etc/my varnish/site.vcl", VCL)
        west.run("varnishadm", 'vcl.load deployed "/etc/my varnish/site.vcl"')
        west.run("varnishadm", "vcl.use deployed")
        wait_until(lambda: not west.listens(3128), "the port to close")
        west.run("systemctl", "restart", SERVICE)
        self.serving(west, "/restarted")
        self.assertFalse(west.listens(3128))

    def test_under_the_init_script_and_with_vcl_that_is_refused(self):
        host = self.net.new_host("west")
        if not host.path(f"/etc/init.d/{SERVICE}").exists():
            host.write(f"/etc/init.d/{SERVICE}", INIT_SCRIPT, 0o755)
        host.write(f"/etc/default/{SERVICE}", 'DAEMON_OPTS="-a :6081 \\\n -T localhost:6082 '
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
        host.run("sh", "-c", f"/etc/init.d/{SERVICE} start >/var/log/start.log 2>&1")
        wait_until(lambda: host.listens(3128) and host.listens(6081), "both ports")
        host.run("digestctl", "setup", "--undo", "--yes")
        self.assertEqual(host.files(), before)
        wait_until(lambda: not host.listens(3128), "the port to close")
        self.serving(host, "/after")

    def test_with_no_service_it_writes_the_vcl(self):
        host = self.net.new_host("west")
        host.run("rm", "-f", f"/etc/init.d/{SERVICE}")
        host.write(f"/etc/{SERVICE}/default.vcl", VCL)
        before = host.files()
        host.setup("varnish", "--sibling-dns", MESH)
        self.assertIn(f'include "/etc/{SERVICE}/peerd.vcl";',
                      host.read(f"/etc/{SERVICE}/default.vcl"))
        host.run("digestctl", "setup", "--undo")
        self.assertEqual(host.files(), before)
