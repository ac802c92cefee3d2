"""`digestctl setup` with real nginxes and the module."""
import glob
import hashlib

from lab.core import BUILD, LabTest, system_program, wait_until
from lab.hosts import MESH, ORIGIN, TESTER, Host, Network, bring_secret, join
from lab.nginx.gateways import Gateway
from lab.nginx.sites import KINDS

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

WORDPRESS = """\
user www-data;
pid /run/nginx.pid;
load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so;
events {}
http {
    fastcgi_cache_path /run/nginx-cache levels=1:2 keys_zone=WORDPRESS:8m inactive=60m;
    fastcgi_cache_key "$scheme$request_method$host$request_uri";
    fastcgi_cache_use_stale error timeout invalid_header updating http_500;
    fastcgi_ignore_headers Cache-Control Expires Set-Cookie;
    server {
        listen 80;
        root /var/lib/site;
        set $skip 0;
        if ($http_cookie ~* wordpress_logged_in) { set $skip 1; }
        location / { try_files $uri /index.php$is_args$args; }
        location ~ \\.php$ {
            fastcgi_param SCRIPT_FILENAME $document_root$fastcgi_script_name;
            fastcgi_param REQUEST_METHOD $request_method;
            fastcgi_param REQUEST_URI $request_uri;
            fastcgi_pass unix:/run/php.sock;
            fastcgi_cache WORDPRESS;
            fastcgi_cache_valid 200 1h;
            fastcgi_cache_bypass $skip;
            fastcgi_no_cache $skip;
        }
        location ~ /purge(/.*) { fastcgi_cache_purge WORDPRESS "$scheme$request_method$host$1"; }
    }
}
"""
PHP_FPM = """\
[global]
error_log = /var/log/php.log
[www]
user = www-data
listen = /run/php.sock
listen.owner = www-data
pm = static
pm.max_children = 2
"""
INDEX_PHP = f"<?php readfile('http://{ORIGIN}:8000' . $_SERVER['REQUEST_URI']);"
MASTODON = f"""\
user www-data;
pid /run/nginx.pid;
events {{}}
http {{
    upstream backend {{ server {ORIGIN}:8000 fail_timeout=0; }}
    proxy_cache_path /var/cache/nginx levels=1:2 keys_zone=CACHE:10m inactive=7d max_size=1g;
    server {{
        listen 80;
        server_name site.test;
        location / {{ try_files $uri @proxy; }}
        location @proxy {{
            proxy_set_header Host $host;
            proxy_set_header X-Forwarded-Proto https;
            proxy_pass http://backend;
            proxy_http_version 1.1;
            proxy_cache CACHE;
            proxy_cache_valid 200 7d;
            proxy_cache_use_stale error timeout updating http_500 http_502 http_503 http_504;
        }}
    }}
}}
"""


def get(host, path):
    return host.run("curl", "-sS", "-H", "Host: site.test", f"http://127.0.0.1{path}")


def start(host, conf):
    host.write("/etc/nginx/nginx.conf", conf)
    host.run("sh", "-c", "nginx >/var/log/start.log 2>&1")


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

    def set_up_site(self, conf, prepare=lambda host: None):
        self.need_module()
        net = Network(self.lab)
        west, east = map(net.new_host, ("west", "east"))
        for host in net.hosts:
            prepare(host)
            start(host, conf)
        net.set_up([west, east])
        net.wait_for_sibling_hit(get, west, east)
        net.wait_for_sibling_hit(get, east, west)
        return net, west, east

    def check_fetches(self, net, path, count):
        self.assertEqual([get(host, path) for host in net.hosts], [path, path])
        self.assertEqual(net.fetches(path), count)

    def test_wordpress_purges_through_either_node(self):
        programs = glob.glob("/usr/sbin/php-fpm*")
        if not programs or not glob.glob("/usr/lib/nginx/modules/ngx_http_cache_purge_*"):
            self.skipTest("php-fpm or ngx_cache_purge is not installed")

        def start_php(host):
            host.write("/var/lib/site/index.php", INDEX_PHP)
            host.write("/etc/php-fpm.conf", PHP_FPM)
            host.run("sh", "-c", f"{programs[0]} -n -y /etc/php-fpm.conf >/var/log/fpm.log 2>&1")

        def file_of(host, path):
            name = hashlib.md5(f"httpGETsite.test{path}".encode()).hexdigest()
            return host.path(f"/run/nginx-cache/{name[-1]}/{name[-3:-1]}/{name}")

        net, west, east = self.set_up_site(WORDPRESS, start_php)
        for path, holders, purge in (
                ("/by-module/", [west], lambda: get(east, "/purge/by-module/")),
                ("/by-rm/", [west, east], lambda: file_of(east, "/by-rm/").unlink())):
            for host in holders:
                get(host, path)
                wait_until(file_of(host, path).exists, "the file")
            purge()
            wait_until(lambda: not file_of(west, path).exists(), "the purge")
            self.check_fetches(net, path, 2)

    def test_mastodon_purges_by_its_public_url(self):
        net, _, east = self.set_up_site(MASTODON)
        self.check_fetches(net, "/@alice/1", 1)
        printed = east.run("digestctl", "purge", "--all", "https://site.test/@alice/1")
        self.assertEqual(printed.count("confirmed  1 removed"), 2, printed)
        self.check_fetches(net, "/@alice/1", 2)

    def test_uwsgi_and_scgi(self):
        self.need_module()
        net = Network(self.lab)
        net.connect_tester()
        gateway, kind = Gateway(self.lab, TESTER), KINDS["gateways"]
        west, east = map(net.new_host, ("west", "east"))
        for host in net.hosts:
            start(host, "user www-data; pid /run/nginx.pid; events {} http { "
                  + kind.http_lines.replace("DIR", "/var/cache")
                  + f" server {{ listen 80; {kind.site.replace('ORIGIN', gateway.url)} }} }}")
        net.set_up([west, east])

        def is_shared(protocol):
            path, before = f"/{protocol}/{gateway.total()}", gateway.total()
            self.assertEqual(get(west, path), get(east, path))
            return gateway.total() == before + 1
        for protocol in "uwsgi", "scgi":
            wait_until(lambda: is_shared(protocol), f"a sibling hit over {protocol}")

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
