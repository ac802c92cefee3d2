"""Today's `digestctl setup` on a host that each release set up."""
from lab.core import system_program
from lab.hosts import MESH, ORIGIN, Host
from lab.release import ReleaseChecks, for_each_release

SITES = {
    "squid": ("/etc/squid/squid.conf",
              "cache_effective_user proxy\nhttp_access allow localhost\nhttp_port 3128\n"),
    "nginx": ("/etc/nginx/nginx.conf", f"""\
user www-data;
events {{}}
http {{
    proxy_cache_path /var/cache/site keys_zone=site:1m;
    server {{ listen 80; location / {{ proxy_pass http://{ORIGIN}:8000; proxy_cache site; }} }}
}}
"""),
    "varnish": ("/etc/varnish/default.vcl",
                f'vcl 4.1;\nbackend origin {{ .host = "{ORIGIN}"; .port = "8000"; }}\n'),
}
VARNISH_UNIT = """\
[Service]
ExecStart=/usr/sbin/varnishd -F -a :6081 -f /etc/varnish/default.vcl -s malloc,16m
"""


class Setup(ReleaseChecks):
    def proxies(self):
        return filter(self.release.supports, SITES)

    def set_up_by_release(self, proxy):
        """Returns a host whose build is today's again, and its files before any setup."""
        system_program("varnishd" if proxy == "varnish" else proxy)
        host = Host(self.lab, proxy)
        host.use_systemd()
        host.run("install", "-d", "-o", "proxy", "/var/log/squid")
        host.write(*SITES[proxy])
        host.write("/run/systemd/system/varnish.service", VARNISH_UNIT)
        before = host.files()
        host.run("mount", "--bind", self.release.dir.resolve(), "/run/build")
        host.setup(proxy, "--sibling-dns", MESH, "--yes")
        host.run("umount", "--lazy", "/run/build")
        self.assertNotEqual(host.files(), before)
        return host, before

    def test_undo_restores_every_file(self):
        for proxy in self.proxies():
            with self.subTest(proxy):
                host, before = self.set_up_by_release(proxy)
                host.run("digestctl", "setup", "--undo", "--yes")
                self.assertEqual(host.files(), before)

    def test_setup_runs_again_keeps_the_secret_and_can_still_be_undone(self):
        for proxy in self.proxies():
            with self.subTest(proxy):
                host, before = self.set_up_by_release(proxy)
                secret = host.read("/etc/peerd.secret")
                host.setup("--yes")
                self.assertEqual(host.read("/etc/peerd.secret"), secret)
                host.run("peerd", "-c", "/etc/peerd.conf", "--check")
                host.run("digestctl", "setup", "--undo", "--yes")
                self.assertEqual(host.files(), before)


for_each_release(Setup, globals(), since="a96888c")
