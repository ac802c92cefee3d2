"""`digestctl setup` with real nginxes and the module."""
from lab.core import BUILD, LabTest, system_program, wait_until
from lab.hosts import MESH, ORIGIN, Host, Network, bring_secret, join

CACHE = 'proxy_cache_path "/var/cache/my site" keys_zone=site:1m;'
SITE = f"""\
server {{ # listen 3129; }}
    listen 80;
    location / {{
        add_header Note "a ; and a }} in ${{host}}";
        proxy_pass http://{ORIGIN}:8000;
        proxy_set_header Host $host;
        proxy_cache site;
    }}
}}
"""
DEBIAN = f"""\
user www-data;
pid /run/nginx.pid;
events {{}}
http {{
    {CACHE}
    include /etc/nginx/conf.d/*.conf;
    include sites-enabled/*;
}}
"""
ONE_LINE = (f"user www-data; pid /run/other.pid; events {{}} http {{ {CACHE} "
            "include 'my sites/*'; server { listen 127.0.0.1:3128; } }")


def get(host, path):
    return host.run("curl", "-sS", "-H", "Host: site.test", f"http://127.0.0.1{path}")


def install(host, conf, folder):
    system_program("nginx")
    host.write("/etc/nginx/nginx.conf", conf)
    host.write("/etc/nginx/sites-available/site", SITE.replace("\n", "\r\n"))
    for name in (folder, "conf.d"):
        host.path(f"/etc/nginx/{name}").mkdir()
    host.path(f"/etc/nginx/{folder}/site").symlink_to("../sites-available/site")


class Nginx(LabTest):
    def need_module(self):
        if not (BUILD / "nginx/ngx_http_peerd_module.so").exists():
            self.skipTest("the nginx module was not built")

    def test_two_sites_peer_without_a_restart_and_are_restored(self):
        self.need_module()
        net = Network(self.lab)
        west, east = map(net.new_host, ("west", "east"))
        net.publish(west, east)
        install(west, ONE_LINE, "my sites")
        install(east, DEBIAN, "sites-enabled")
        east.use_systemd()
        for host in net.hosts:
            host.run("sh", "-c", "nginx >/var/log/start.log 2>&1")
        before = {west: west.files()}
        master = west.read("/run/other.pid")

        printed = west.setup("--sibling-dns", MESH)
        self.assertIn(f"--sibling-dns {MESH},proxy=3228\n", printed)
        bring_secret(west, east)
        before[east] = east.files()
        join(east, printed)
        self.assertIn("peerd on;", east.read("/etc/nginx/conf.d/peerd.conf"))
        self.assertIn('ReadWritePaths="-/var/cache/my site"\n',
                      east.read("/etc/systemd/system/peerd.service.d/50-setup.conf"))
        net.wait_for_sibling_hit(get, west, east)
        net.wait_for_sibling_hit(get, east, west)

        for host in net.hosts:
            again = host.setup("--sibling-dns", MESH + ",proxy=3228", "--dry-run")
            self.assertIn("No file needs to change", again)
            host.run("digestctl", "setup", "--undo")
            self.assertEqual(host.files(), before[host])
            wait_until(lambda: not host.listens(3228), "nginx to close the siblings' port")
            self.assertEqual(get(host, "/after"), "/after")
        self.assertEqual(west.read("/run/other.pid"), master)

    def test_what_it_cannot_use_is_named(self):
        host = Host(self.lab, "west")
        install(host, DEBIAN, "sites-enabled")
        for conf, site, message in (
                (DEBIAN.replace(CACHE, ""), "", "no proxy_cache_path"),
                (DEBIAN, "\nserver {\n listen 80;\n", "site:2: this block is not closed"),
                (DEBIAN, "\n\nroot 'x;\n", "sites-enabled/site:3: this quote is not closed"),
                (DEBIAN, "include sites-enabled/*;", "does a file include itself?"),
                (DEBIAN, "server { peerd_serve; }", "site:1: this nginx was peered by hand")):
            with self.subTest(message):
                host.write("/etc/nginx/nginx.conf", conf)
                host.write("/etc/nginx/sites-available/site", site)
                before = host.files()
                printed = host.setup("nginx", "--sibling-dns", MESH, expect=1)
                self.assertIn(message, printed)
                self.assertIn("nginx -t && nginx -s reload", printed)
                self.assertEqual(host.files(), before)

        host.write("/etc/nginx/sites-available/site", SITE)
        host.run("sh", "-c", "for folder in /run/build/nginx /usr/lib/nginx; do "
                 "[ ! -d $folder ] || mount -t tmpfs tmpfs $folder; done")
        self.assertIn("install libnginx-mod-http-peerd",
                      host.setup("nginx", "--sibling-dns", MESH, expect=1))
