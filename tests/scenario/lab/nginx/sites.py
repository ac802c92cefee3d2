"""Sites of the kinds that people run on nginx, an origin for all of them, and their clients."""
import collections
import hashlib
import re
import time

from lab.servers import Origin, OriginHandler

MIB = 1 << 20

Kind = collections.namedtuple("Kind", "site requests http_lines", defaults=[""])

GAME_MIRROR = """
        slice 1m;
        proxy_cache_key $publisher$uri$slice_range;
        proxy_set_header Range $slice_range;
        proxy_set_header Host $host;
        proxy_http_version 1.1;
        proxy_ignore_headers Cache-Control Expires;
        proxy_cache_valid 200 206 30d;
        proxy_cache_lock on;
        proxy_cache_revalidate on;
        location / { proxy_pass ORIGIN; }
"""
PUBLISHERS = "map $host $publisher { default games; }"

REGISTRY = """
        proxy_cache_key $uri;
        proxy_cache_lock on;
        proxy_ignore_headers X-Accel-Expires Expires Cache-Control Set-Cookie;
        proxy_cache_valid 200 206 60d;
        location / {
            proxy_pass ORIGIN;
            proxy_intercept_errors on;
            error_page 301 302 307 = @follow;
        }
        location @follow {
            set $blob $uri;
            set $target $upstream_http_location;
            proxy_cache_key $blob;
            proxy_set_header Authorization "";
            proxy_pass $target;
        }
"""

PACKAGES = """
        proxy_cache_valid 200 301 404 10m;
        location /index/ { proxy_cache_key $request_uri|$http_accept; proxy_pass ORIGIN; }
        location /default/ { proxy_pass ORIGIN; }
        location /other/ { proxy_cache other; proxy_cache_key $uri; proxy_pass ORIGIN; }
        location /page/ {
            proxy_cache_key $uri;
            proxy_intercept_errors on;
            error_page 404 /sorry;
            proxy_pass ORIGIN;
        }
        location = /sorry { return 200 "sorry"; }
        location /branch/ {
            if ($arg_x) { proxy_pass ORIGIN; }
            if ($arg_y) { add_header X-Branch y; }
            proxy_pass ORIGIN;
        }
        location /query/ {
            proxy_cache_methods POST;
            proxy_cache_key $uri|$request_body;
            proxy_pass ORIGIN;
        }
        location / { proxy_cache_key $host$uri; proxy_http_version 1.1; proxy_pass ORIGIN; }
"""

TILES = """
        proxy_cache_key $request_uri;
        proxy_cache_min_uses 3;
        proxy_cache_lock on;
        proxy_cache_background_update on;
        proxy_cache_use_stale updating error timeout;
        location / { proxy_pass ORIGIN; }
"""

SOCIAL = """
        proxy_set_header Host $host;
        proxy_set_header X-Forwarded-Proto https;
        proxy_http_version 1.1;
        proxy_cache_valid 200 7d;
        proxy_cache_valid 410 24h;
        proxy_cache_use_stale error timeout updating http_500 http_502 http_503 http_504;
        location / { try_files $uri @proxy; }
        location @proxy { proxy_pass http://backend; }
"""

WORDPRESS = """
        root DIR/../php;
        set $skip 0;
        if ($http_cookie ~ wordpress_logged_in) { set $skip 1; }
        location / { try_files $uri /index.php?$args; }
        location ~ [.]php$ {
            fastcgi_param SCRIPT_FILENAME $realpath_root/index.php;
            fastcgi_param REQUEST_METHOD $request_method;
            fastcgi_param REQUEST_URI $request_uri;
            fastcgi_param QUERY_STRING $query_string;
            fastcgi_cache pages;
            fastcgi_cache_bypass $skip;
            fastcgi_no_cache $skip;
            fastcgi_pass ORIGIN;
        }
"""
WORDPRESS_HTTP = """
    fastcgi_cache_path DIR/pages levels=1:2 keys_zone=pages:1m inactive=60m;
    fastcgi_cache_key $scheme$request_method$host$request_uri;
    fastcgi_cache_use_stale error timeout invalid_header updating http_500 http_503;
    fastcgi_cache_background_update on;
    fastcgi_cache_lock on;
    fastcgi_cache_valid 200 301 404 1h;
"""

GATEWAYS = "".join(f"""
        location /{name}/ {{
            {name}_param REQUEST_URI $request_uri;
            {name}_pass_request_headers off;
            {name}_cache {name};
            {name}_cache_key $host$request_uri;
            {name}_cache_valid 200 404 1h;
            {name}_pass ORIGIN;
        }}""" for name in ("uwsgi", "scgi"))

Ask = collections.namedtuple("Ask", "path headers method body", defaults=[{}, "GET", None])

KINDS = {
    "game mirror": Kind(GAME_MIRROR, [
        Ask("/depot/a?size=3500000&cc=no-cache"),
        Ask("/depot/b?size=9000000&cc=private", {"Range": "bytes=2000000-4200000"}),
        Ask("/depot/b?size=9000000&cc=private", {"Range": "bytes=-10"}),
        Ask("/depot/c?size=10"), Ask("/depot/d?size=2000000", {}, "HEAD")], PUBLISHERS),
    "registry": Kind(REGISTRY, [
        Ask(f"/v2/blobs/{size}?size={size}&redirect=1&cc=private", {"Authorization": "Bearer t0k"})
        for size in (0, 700, 3 * MIB, 12 * MIB)] + [Ask("/v2/manifest?cookie=a")]),
    "package cache": Kind(PACKAGES, [
        Ask("/index/torch", {"Accept": "text/html"}), Ask("/index/torch", {"Accept": "a/json"}),
        Ask("/default/a%20b?q=1"), Ask("/other/x"), Ask("/moved?status=301"),
        Ask("/gone?status=404"), Ask("/page/x?status=404"), Ask("/branch/?x=1"),
        Ask("/branch/?y=1"), Ask("/chunked?chunked=1&size=70000"),
        Ask("/query/", {}, "POST", b"one"), Ask("/query/", {}, "POST", b"two"),
        Ask("/ranged?size=5000", {"Range": "bytes=10-99"}),
        Ask("/tagged", {"If-None-Match": '"v1"'}),
        *[Ask("/say?vary=Accept-Language", {"Accept-Language": each}) for each in "abcd"],
        *[Ask("/other/say?vary=Accept-Language", {"Accept-Language": each}) for each in "ab"],
        *[Ask("/me?vary=Cookie", {"Cookie": f"id={each}"}) for each in "ab"],
        Ask("/me?vary=Cookie")],
        "proxy_cache_path DIR/other keys_zone=other:1m use_temp_path=off;"),
    "tiles": Kind(TILES, [Ask(f"/7/{x}/1.png?cc=max-age=600") for x in range(5)]),
    "social": Kind(SOCIAL, [
        Ask("/@alice?cc=public,max-age=180&vary=Accept", {"Accept": each}) for each in "ab"] + [
        Ask("/@gone?status=410"), Ask("/media/1.png?size=200000"), Ask("/home?cc=private")],
        "upstream backend { server ORIGIN_ADDRESS fail_timeout=0; }"),
    "wordpress": Kind(WORDPRESS, [
        *map(Ask, ("/", "/notice/", "/missing/", "/old/", "/cart/", "/feed/?times=500000")),
        Ask("/", {}, "HEAD"), Ask("/", {"Cookie": "wordpress_logged_in=alice"}),
        *[Ask("/mobile/", {"User-Agent": each}) for each in "ab"]], WORDPRESS_HTTP),
    "http2": Kind("""proxy_http_version 2; proxy_cache_valid 200 404 1h;
                     proxy_cache_key $scheme://$http_host$request_uri;
                     location / { proxy_pass ORIGIN; }""", [
        *map(Ask, ("/a", "/b?size=0", "/c?size=70000&chunked=1", "/d?size=12000000",
                   "/e?status=404")),
        *[Ask("/say?vary=Accept-Language", {"Accept-Language": each}) for each in "ab"]]),
    "gateways": Kind(GATEWAYS, [
        Ask(f"/{name}/{path}") for name in ("uwsgi", "scgi") for path in ("a", "missing")],
        "uwsgi_cache_path DIR/u keys_zone=uwsgi:1m; scgi_cache_path DIR/s keys_zone=scgi:1m;"),
}


class SitesHandler(OriginHandler):
    """
    The query says how to answer: size, status, cc, vary, cookie, accel, ssi, chunked, redirect,
    delay.
    """

    def do_GET(self):
        origin = self.server
        path, _, query = self.path.partition("?")
        asked = dict(item.split("=", 1) for item in query.split("&") if item)
        posted = self.rfile.read(int(self.headers["Content-Length"] or 0))
        with origin.lock:
            origin.fetches[self.path] += 1
        time.sleep(float(asked.get("delay", 0)))
        if "redirect" in asked and not path.startswith("/store"):
            self.reply(307, {"Location": f"{origin.url}/store{self.path}"}, b"")
            return
        headers = {"ETag": '"v1"', "Content-Type": "text/plain", "Accept-Ranges": "bytes"}
        names = {"cc": "Cache-Control", "vary": "Vary", "cookie": "Set-Cookie",
                 "accel": "X-Accel-Redirect"}
        headers |= {names[key]: asked[key] for key in names if key in asked}
        status = int(asked.get("status", 200))
        if status == 301:
            headers["Location"] = "http://elsewhere.example/"
        if self.headers["If-None-Match"] == headers["ETag"]:
            self.reply(304, headers, b"")
            return
        seed = f"{path} {posted} {self.headers['Accept']} {self.headers[asked.get('vary', '-')]}"
        if "ssi" in asked:
            self.reply(200, headers, 2 * b'text <!--# include virtual="/cached/part" -->')
            return
        size = origin.sizes.get(path, int(asked.get("size", 512)))
        part = range(size)
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if match and status == 200 and int(match[1]) < size:
            status, part = 206, part[int(match[1]):int(match[2]) + 1]
            headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{size}"
        self.reply(status, headers, content(seed, part), "chunked" in asked)

    do_POST = do_HEAD = do_GET

    def reply(self, status, headers, body, chunked=False):
        with self.server.lock:
            self.server.sent_bytes += len(body)
        self.send_response(status)
        if chunked:
            headers["Transfer-Encoding"] = "chunked"
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        elif status != 304:
            headers["Content-Length"] = len(body)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def content(seed, part):
    """These offsets of an endless body. Its period is a prime, so no two slices are alike."""
    block = hashlib.shake_128(seed.encode()).digest(8191)
    start = part.start % len(block)
    return (block * ((start + len(part)) // len(block) + 1))[start:start + len(part)]


class SitesOrigin(Origin):
    def __init__(self, lab):
        self.sizes = {}  # of paths that have no query
        self.sent_bytes = 0
        super().__init__(lab)
        self.RequestHandlerClass = SitesHandler
