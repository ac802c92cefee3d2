"""An ordinary caching site for each proxy, on top of the configuration that Debian ships."""
import os
import pathlib

# Its package, its service and its directory have one name, which changed in Debian 14.
VARNISH = "vinyl-cache" if any(pathlib.Path(os.environ["ROOTS"], "base/var/cache/downloads")
                               .glob("vinyl-cache_*.deb")) else "varnish"


class SquidSite:
    proxy = "squid"
    modules = []
    port = 3128
    error_log = "/var/log/squid/cache.log"
    line_by_hand = ("/etc/squid/conf.d/site.conf",
                    "external_acl_type by_hand %URI /usr/bin/peerd-squid-helper")

    @staticmethod
    def configure(machine, origin):
        machine.path("/etc/squid/conf.d/site.conf").write_text(
            f"acl clients src {origin.host}\nhttp_access allow clients\n")

    @staticmethod
    def request(origin, path):
        """The target and the Host of a client's request."""
        return origin.url + path, f"{origin.host}:{origin.port}"


class ReverseProxySite:
    @staticmethod
    def request(origin, path):
        return path, "www.example.org"


class NginxSite(ReverseProxySite):
    proxy = "nginx"
    modules = ["libnginx-mod-http-peerd"]
    port = 80
    error_log = "/var/log/nginx/error.log"
    line_by_hand = "/etc/nginx/sites-available/www", "server { listen 81; peerd off; }"

    @staticmethod
    def configure(machine, origin):
        machine.path("/etc/nginx/sites-available/www").write_text(f"""\
proxy_cache_path /var/cache/nginx levels=1:2 keys_zone=www:10m max_size=1g inactive=1h;

upstream backend {{
    server {origin.host}:{origin.port};
}}

server {{
    listen 80;
    server_name www.example.org;

    location / {{
        proxy_cache www;
        proxy_set_header Host $host;
        add_header X-Cache $upstream_cache_status;
        proxy_pass http://backend;
    }}
}}
""")
        machine.path("/etc/nginx/sites-enabled/www").symlink_to("../sites-available/www")


class VarnishSite(ReverseProxySite):
    proxy = VARNISH
    modules = ["varnish-vmod-peerd"]
    port = 6081
    error_log = "/dev/null"  # it writes to the journal
    line_by_hand = f"/etc/{VARNISH}/default.vcl", "import peerd;"

    @staticmethod
    def configure(machine, origin):
        vcl = machine.path(f"/etc/{VARNISH}/default.vcl")
        vcl.write_text(vcl.read_text().replace('"127.0.0.1"', f'"{origin.host}"')
                       .replace('"8080"', f'"{origin.port}"'))
