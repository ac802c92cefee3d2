"""Sites as their owners configure them. Each has the URLs under /NAME/ at every proxy."""
import dataclasses
from typing import Optional


@dataclasses.dataclass(frozen=True)
class Site:
    """A proxy for which a site has None does not run it."""

    nginx: Optional[str] = None  # the lines of its location
    nginx_key: str = "$scheme://$http_host$request_uri"
    varnish: Optional[str] = None  # the statements in its part of vcl_backend_response
    squid: bool = False
    cache_control: str = ""  # what the origin sends after max-age
    stale_if_error: bool = False
    stale_while_revalidate: bool = False
    has_esi: bool = False
    hashes_language: bool = False  # in place of Vary
    is_fastcgi: bool = False


PASS = "proxy_pass ORIGIN;"
USE_STALE = "proxy_cache_use_stale error timeout http_503"
ABANDON = "if (beresp.status >= 500) { return (abandon); }"
GRACE = "set beresp.grace = 6h; if (bereq.is_bgfetch && beresp.status >= 500) { return (abandon); }"

SITES = {
    "strict": Site(nginx=PASS, varnish="set beresp.grace = 0s;", squid=True,
                   cache_control=", must-revalidate"),
    "revalidate": Site(nginx=f"proxy_cache_revalidate on; {PASS}",
                       varnish=f"set beresp.grace = 0s; set beresp.keep = 1h; {ABANDON}"),
    "if-error": Site(nginx=f"{USE_STALE}; proxy_cache_revalidate on; {PASS}",
                     varnish=f"set beresp.grace = 6h; {ABANDON}", squid=True,
                     cache_control=", stale-if-error=3600", stale_if_error=True),
    "grace": Site(nginx=f"{USE_STALE} updating; proxy_cache_background_update on; {PASS}",
                  varnish=GRACE, stale_if_error=True, stale_while_revalidate=True),
    "headers": Site(nginx=f"proxy_cache_background_update on; proxy_cache_revalidate on; {PASS}",
                    nginx_key="$host$request_uri",
                    varnish=f"if (bereq.is_bgfetch) {{ {ABANDON} }}",
                    cache_control=", stale-while-revalidate=3600, stale-if-error=3600",
                    stale_if_error=True, stale_while_revalidate=True),
    "esi": Site(varnish=f"set beresp.do_esi = true; set beresp.do_gzip = true; {GRACE}",
                stale_if_error=True, stale_while_revalidate=True, has_esi=True),
    "hash": Site(nginx=PASS, nginx_key="$request_uri|$http_accept_language",
                 varnish="set beresp.grace = 0s;", hashes_language=True),
    "fastcgi": Site(nginx="""
        fastcgi_cache pages;
        fastcgi_cache_lock on;
        fastcgi_cache_bypass $http_refresh;
        fastcgi_cache_use_stale error timeout http_503;
        fastcgi_param REQUEST_METHOD $request_method;
        fastcgi_param REQUEST_URI $request_uri;
        fastcgi_pass FASTCGI;""", nginx_key="$scheme$request_method$host$request_uri",
                    stale_if_error=True, is_fastcgi=True),
}

NGINX_HTTP = "fastcgi_cache_path DIR/pages keys_zone=pages:1m;"

NGINX_SERVER = """
        proxy_set_header Host $http_host;
        proxy_http_version 1.1;
        proxy_cache_lock on;
        proxy_cache_bypass $http_refresh;
        add_header Cache $upstream_cache_status always;
"""

# The if-error site uses the usual stand-in for stale-if-error: grace only after a failed fetch.
VCL = """
import purge;
import xkey;
sub vcl_recv {
    if (req.url == "/fragment") { return (pass); }
    if (req.method == "SOFT") { return (hash); }
    if (req.method == "BAN") { ban(req.http.Expression); return (synth(200)); }
    if (req.method == "XKEY") { return (synth(200, "" + xkey.purge(req.http.Tag))); }
    if (req.method == "XKEYSOFT") { return (synth(200, "" + xkey.softpurge(req.http.Tag))); }
    if (req.http.Refresh) { set req.hash_always_miss = true; }
    if (req.url ~ "^/if-error/") {
        if (req.restarts == 0) { set req.grace = 0s; } else { set req.grace = 6h; }
    }
}
sub vcl_hash { if (req.url ~ "^/hash/") { hash_data(req.http.Accept-Language); } }
sub vcl_hit { if (req.method == "SOFT") { purge.soft(0s); return (synth(200)); } }
sub vcl_miss { if (req.method == "SOFT") { purge.soft(0s); return (synth(200)); } }
sub vcl_pass { if (req.method == "SOFT") { return (synth(200)); } }
sub vcl_backend_error { if (bereq.url ~ "^/if-error/") { return (abandon); } }
sub vcl_synth {
    if (resp.status == 503 && req.url ~ "^/if-error/" && req.restarts == 0) { return (restart); }
}
sub vcl_deliver { if (obj.ttl <= 0s && !obj.uncacheable) { set resp.http.Cache = "STALE"; } }
sub vcl_backend_response { set beresp.http.Url = bereq.url; }
"""

# Without Debian's last refresh_pattern, Squid's max-stale is 0 and it ignores stale-if-error.
SQUID = "collapsed_forwarding on\nminimum_expiry_time 0 seconds\nrefresh_pattern . 0 20% 4320\n"


def nginx_locations(name, site):
    """
    The second is ngx_cache_purge's, for GET /purge/PATH. It has a log of its own, since it causes
    an alert in a stock nginx whenever the page has expired.
    """
    module, zone = ("fastcgi", "pages") if site.is_fastcgi else ("proxy", "site")
    return f"""
        location /{name}/ {{ {module}_cache_key {site.nginx_key}; {site.nginx} }}
        location ~ ^/purge(/{name}/.*) {{
            {module}_cache_purge {zone} {site.nginx_key.replace("$request_uri", "$1")};
            error_log DIR/purge.log;
        }}"""


def nginx_server(fastcgi_address):
    locations = (nginx_locations(name, site) for name, site in SITES.items() if site.nginx)
    return NGINX_SERVER + "".join(locations).replace("FASTCGI", fastcgi_address)


def vcl():
    return VCL + "".join(
        f'sub vcl_backend_response {{ if (bereq.url ~ "^/{name}/") {{ {site.varnish} }} }}\n'
        for name, site in SITES.items() if site.varnish)


def sites_of(proxy):
    return [name for name, site in SITES.items() if getattr(site, proxy)]
