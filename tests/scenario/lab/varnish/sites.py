"""Four applications behind Varnish, each with the settings that its published VCL uses.

    site = Shopware(lab)                        # the origin
    nodes = site.start(3, "--collapse", 5)      # or peering=False
    for number, visit in enumerate(site.traffic(seed=1, count=300)):
        site.check(nodes[number % 3], visit)
    site.change("product-7")
    site.purge(nodes[0], "product-7")           # as the application would

They share one catalogue. A page's body names its visitor's group and the version of each of its
tags, so a wrong variant and an old page both show.
"""
import collections
import gzip
import hashlib
import random
import re
import threading

from lab.servers import OriginHandler, Server
from lab.squid import start_mesh
from lab.varnish import Varnish

HOST = "shop.example"
PRODUCTS, CATEGORIES, ASSETS, USERS = 60, 6, 12, 9
GROUPS = ("", "", "retail", "trade")  # half of the users are anonymous

Visit = collections.namedtuple("Visit", "path user gzip", defaults=(0, False))


def group_of(user):
    return GROUPS[user % len(GROUPS)]


def tags_of(path):
    kind, _, number = path[1:].partition("/")
    if kind in ("product", "old", "missing"):
        return [f"product-{number}"]
    if kind == "category":
        return [f"category-{number}",
                *(f"product-{i}" for i in range(int(number), PRODUCTS, CATEGORIES))]
    return {"/": ["home"], "/esi/menu": ["menu"], "/esi/footer": ["footer"]}.get(path, [])


class SiteVarnish(Varnish):
    template = """\
vcl 4.1;
{include}
backend origin {{ .host = "{origin.host}"; .port = "{origin.port}"; }}
acl purgers {{ "127.0.0.0"/8; }}
{vcl}
"""


class Site(Server):
    """The origin. `fetches` counts by path what a cache could save, and `passes` the rest."""

    vcl = ""
    has_esi = True
    has_groups = True
    has_soft_purge = False
    page_headers = {"Cache-Control": "public, s-maxage=86400"}

    def __init__(self, lab, host=None):
        self.lab, self.lock = lab, threading.Lock()
        self.fetches, self.versions = collections.Counter(), collections.Counter()
        self.passes = 0
        self.down = False  # then it answers 503 to what could be cached
        super().__init__(lab, SiteHandler, host)

    # What each application has of its own.

    def tag_headers(self, tags):
        raise NotImplementedError

    def cookies(self, user):
        return {"session": user} if group_of(user) else {}

    def group_in(self, headers):
        """The group that a request to the origin is for."""
        return ""

    def purge_request(self, tags, soft):
        """The method, the path and the headers."""
        raise NotImplementedError

    # For tests.

    def node(self, name, *peerd_flags, **options):
        return SiteVarnish(self.lab, name, self, *peerd_flags, vcl=self.vcl, **options)

    def start(self, count, *peerd_flags, peering=True, prefix="V"):
        nodes = [self.node(f"{prefix}{i}", *peerd_flags, peering=peering) for i in range(count)]
        if peering:
            start_mesh(nodes)
            return nodes
        return [node.start() for node in nodes]

    def traffic(self, seed, count):
        rng = random.Random(seed)
        paths = [*(f"/product/{i}" for i in range(PRODUCTS)),
                 *(f"/category/{i}" for i in range(CATEGORIES)),
                 *(f"/static/{i}.css" for i in range(ASSETS)),
                 *(f"/{kind}/{i}" for kind in ("old", "missing") for i in range(4))]
        rng.shuffle(paths)
        paths.insert(0, "/")
        chosen = rng.choices(paths, [1 / (rank + 3) for rank in range(len(paths))], k=count)
        return [Visit(path, rng.randrange(USERS), rng.random() < 0.7) for path in chosen]

    def request_headers(self, visit):
        cookie = "; ".join(f"{name}={value}" for name, value in self.cookies(visit.user).items())
        return {"Accept-Encoding": "gzip" if visit.gzip else "identity",
                **({"Cookie": cookie} if cookie else {})}

    def visit(self, node, visit):
        """The status and the decoded body. The headers are left in `node.headers`."""
        status, body = node.get(f"http://{HOST}{visit.path}", self.request_headers(visit))
        return status, gzip.decompress(body) if node.headers["Content-Encoding"] else body

    def expected(self, visit):
        """What `visit` gives if nothing is old."""
        group = group_of(visit.user) * self.has_groups
        session = str(self.cookies(visit.user).get("session", ""))

        def assemble(path):
            text = re.sub("<esi:remove>.*?</esi:remove>", "", self.text(path, group, session))
            return re.sub('<esi:include src="(.*?)"/>', lambda tag: assemble(tag[1]), text)
        return self.status(visit.path), assemble(visit.path).encode()

    def check(self, node, visit):
        got, expected = self.visit(node, visit), self.expected(visit)
        if got != expected:
            raise AssertionError(f"{node.name} gave for {visit}:\n{got}\nand not\n{expected}")

    def change(self, *tags):
        with self.lock:
            self.versions.update(tags)

    def purge(self, node, *tags, soft=False):
        method, path, headers = self.purge_request(tags, soft)
        status, body = node.get_apart(f"http://{HOST}{path}", headers, method)
        if status != 200:
            raise AssertionError(f"{node.name} gave {status} for the purge of {tags}: {body}")

    def total(self):
        return sum(self.fetches.values())

    # The application.

    def status(self, path):
        return {"old": 301, "missing": 404}.get(path.split("/")[1], 200)

    def text(self, path, group, session):
        if path == "/esi/cart":
            return f"<p>The cart of [{session}]</p>"
        filler = hashlib.shake_128(path.encode()).hexdigest(300)
        if path.startswith("/static/"):
            return f"/* {path} {filler} */"
        versions = " ".join(f"{tag}={self.versions[tag]}" for tag in tags_of(path))
        includes = ""
        if self.has_esi and path == "/esi/menu":
            includes = '<esi:include src="/esi/footer"/>'
        elif self.has_esi and self.status(path) == 200 and not path.startswith("/esi/"):
            includes = ('<esi:include src="/esi/menu"/><esi:remove>No ESI</esi:remove>'
                        '<esi:include src="/esi/cart"/>')
        return f"<div>{path} for [{group}] {versions}{includes}<!-- {filler} --></div>"

    def respond(self, request):
        path = request.path
        session = cookie_in(request.headers, "session")
        body = self.text(path, self.group_in(request.headers), session).encode()
        if path == "/esi/cart":
            return 200, {"Cache-Control": "private, no-store", "Content-Type": "text/html"}, body
        if path.startswith("/static/"):
            return 200, {"Cache-Control": "public, max-age=86400", "Content-Type": "text/css"}, body
        headers = {"Content-Type": "text/html", **self.page_headers,
                   **self.tag_headers(tags_of(path))}
        if b"<esi:" in body:
            headers["Surrogate-Control"] = 'content="ESI/1.0"'
        if self.status(path) == 301:
            headers["Location"] = path.replace("old", "product")
        return self.status(path), headers, body


def cookie_in(headers, name):
    found = re.search(rf"(?:^|; ){name}=([^;]*)", headers.get("Cookie", ""))
    return found[1] if found else ""


class SiteHandler(OriginHandler):
    def do_GET(self):
        site = self.server
        with site.lock:
            status, headers, body = site.respond(self)
            if site.down and self.path != "/esi/cart":
                status, headers, body = 503, {}, b"Down"
            if self.path == "/esi/cart":
                site.passes += 1
            else:
                site.fetches[self.path] += 1
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


class Magento(Site):
    """ESI and gzip on all text, a cookie in the hash, bans by a pattern of tags, and grace."""

    page_headers = {"Cache-Control": "max-age=86400, public, s-maxage=86400", "Pragma": "cache"}
    vcl = r"""
import std;
sub vcl_recv {
    if (req.method == "PURGE") {
        if (client.ip !~ purgers) { return (synth(405)); }
        if (!req.http.X-Magento-Tags-Pattern) { return (synth(400)); }
        ban("obj.http.X-Magento-Tags ~ " + req.http.X-Magento-Tags-Pattern);
        return (synth(200, "Purged"));
    }
    if (req.method != "GET" && req.method != "HEAD") { return (pass); }
    std.collect(req.http.Cookie);
    if (req.url ~ "^/static/") { unset req.http.Cookie; }
    return (hash);
}
sub vcl_hash {
    if (req.http.Cookie ~ "X-Magento-Vary=") {
        hash_data(regsub(req.http.Cookie, "^.*X-Magento-Vary=([^;]*).*$", "\1"));
    }
    if (req.http.X-Forwarded-Proto) { hash_data(req.http.X-Forwarded-Proto); }
}
sub vcl_backend_response {
    set beresp.grace = 3d;
    if (beresp.http.Content-Type ~ "text") {
        set beresp.do_esi = true;
        set beresp.do_gzip = true;
    }
    if ((beresp.status != 200 && beresp.status != 404) || beresp.http.Cache-Control ~ "private") {
        set beresp.uncacheable = true;
        set beresp.ttl = 120s;
        return (deliver);
    }
    unset beresp.http.Set-Cookie;
    return (deliver);
}
sub vcl_deliver {
    if (req.url !~ "^/static/") {
        set resp.http.Cache-Control = "no-store, no-cache, must-revalidate, max-age=0";
    }
    unset resp.http.Age;
    unset resp.http.X-Magento-Tags;
    unset resp.http.X-Varnish;
    unset resp.http.Via;
}
"""

    def tag_headers(self, tags):
        return {"X-Magento-Tags": ",".join(["FPC", *tags])}

    def cookies(self, user):
        return {"session": user, **({"X-Magento-Vary": group_of(user)} if group_of(user) else {})}

    def group_in(self, headers):
        return cookie_in(headers, "X-Magento-Vary")

    def purge_request(self, tags, soft):
        return "PURGE", "/", {
            "X-Magento-Tags-Pattern": "|".join(f"((^|,){tag}(,|$))" for tag in tags)}


class Shopware(Site):
    """ESI where the page asks for it, a cookie in the hash, and xkey, hard or soft."""

    has_soft_purge = True
    vcl = r"""
import xkey;
sub vcl_recv {
    if (req.method == "PURGE" || req.method == "BAN") {
        if (client.ip !~ purgers) { return (synth(403)); }
        if (req.method == "BAN") {
            ban("req.url ~ " + req.url);
            return (synth(200));
        }
        if (req.http.xkey-softpurge) {
            return (synth(200, "Expired " + xkey.softpurge(req.http.xkey-softpurge)));
        }
        if (req.http.xkey) {
            set req.http.Gone = xkey.purge(req.http.xkey);
            return (synth(200, "Removed " + req.http.Gone));
        }
        return (purge);
    }
    if (req.method != "GET" && req.method != "HEAD") { return (pass); }
    if (req.http.Authorization) { return (pass); }
    set req.http.Surrogate-Capability = "shopware=ESI/1.0";
    return (hash);
}
sub vcl_hash {
    if (req.http.Cookie ~ "sw-cache-hash=") {
        hash_data("+context=" + regsub(req.http.Cookie, "^.*sw-cache-hash=([^;]*).*$", "\1"));
    }
}
sub vcl_backend_response {
    if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
        unset beresp.http.Surrogate-Control;
        set beresp.do_esi = true;
    }
    if (beresp.http.Content-Type ~ "text") { set beresp.do_gzip = true; }
    set beresp.grace = 24h;
    if (beresp.ttl > 0s) { unset beresp.http.Set-Cookie; }
}
sub vcl_deliver {
    if (req.url !~ "^/static/") { set resp.http.Cache-Control = "no-cache, private"; }
    unset resp.http.xkey;
}
"""

    def tag_headers(self, tags):
        return {"xkey": " ".join(tags)}

    def cookies(self, user):
        return {"session": user, **({"sw-cache-hash": group_of(user)} if group_of(user) else {})}

    def group_in(self, headers):
        return cookie_in(headers, "sw-cache-hash")

    def purge_request(self, tags, soft):
        return "PURGE", "/", {"xkey-softpurge" if soft else "xkey": " ".join(tags)}


class Drupal(Site):
    """Anonymous pages only: bans by Cache-Tags, 301 and 404 cached, and 6 hours of grace."""

    has_esi = has_groups = False
    page_headers = {"Cache-Control": "max-age=86400, public", "Vary": "Cookie"}
    vcl = r"""
sub vcl_recv {
    if (req.method == "PURGE" || req.method == "BAN") {
        if (client.ip !~ purgers) { return (synth(403)); }
        if (req.method == "PURGE") { return (purge); }
        if (!req.http.Cache-Tags) { return (synth(403, "No Cache-Tags")); }
        ban("obj.http.Cache-Tags ~ " + req.http.Cache-Tags);
        return (synth(200, "Banned"));
    }
    if (req.http.Cookie ~ "SESS[a-z0-9]+=") { return (pass); }
    unset req.http.Cookie;
}
sub vcl_backend_response {
    set beresp.http.X-Url = bereq.url;
    set beresp.http.X-Host = bereq.http.Host;
    if (beresp.status == 301 || beresp.status == 404) { set beresp.ttl = 10m; }
    if (beresp.status >= 500 && bereq.is_bgfetch) { return (abandon); }
    set beresp.grace = 6h;
}
sub vcl_deliver {
    unset resp.http.X-Url;
    unset resp.http.X-Host;
    unset resp.http.Cache-Tags;
}
"""

    def tag_headers(self, tags):
        return {"Cache-Tags": " ".join(["rendered", *tags])}

    def cookies(self, user):
        return {"_ga": user}

    def respond(self, request):
        status, headers, body = super().respond(request)
        if status != 200:  # the VCL caches these all the same
            del headers["Cache-Control"]
        return status, headers, body

    def purge_request(self, tags, soft):
        return "BAN", "/", {"Cache-Tags": "|".join(rf"(^|\s){tag}(\s|$)" for tag in tags)}


class Ibexa(Site):
    """A restart finds the user's context, and pages vary on it. Every purge is xkey's soft one."""

    has_soft_purge = True
    CONTEXT = "/_fos_user_context_hash"
    page_headers = {"Cache-Control": "public, s-maxage=86400", "Vary": "X-User-Context-Hash"}
    vcl = r"""
import xkey;
sub vcl_recv {
    set req.http.Surrogate-Capability = "abc=ESI/1.0";
    if (req.method == "PURGE" || req.method == "PURGEKEYS") {
        if (client.ip !~ purgers) { return (synth(405)); }
        if (req.method == "PURGE") { return (purge); }
        set req.http.Gone = xkey.softpurge(req.http.xkey-softpurge);
        return (synth(200, "Expired " + req.http.Gone));
    }
    if (req.method != "GET" && req.method != "HEAD") { return (pass); }
    if (req.url ~ "^/static/") { return (hash); }
    if (req.restarts == 0 && req.esi_level == 0) {
        if (req.http.X-User-Context-Hash) { return (synth(400)); }
        set req.http.X-Original-Url = req.url;
        set req.url = "/_fos_user_context_hash";
    } else if (req.esi_level > 0) {
        set req.http.X-User-Context-Hash = req_top.http.X-User-Context-Hash;
    }
    return (hash);
}
sub vcl_backend_response {
    if (beresp.status >= 500 && bereq.is_bgfetch) { return (abandon); }
    if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
        unset beresp.http.Surrogate-Control;
        set beresp.do_esi = true;
    }
    set beresp.grace = 1h;
}
sub vcl_deliver {
    if (req.restarts == 0 && resp.http.Content-Type ~ "user-context-hash") {
        set req.http.X-User-Context-Hash = resp.http.X-User-Context-Hash;
        set req.url = req.http.X-Original-Url;
        unset req.http.X-Original-Url;
        return (restart);
    }
    if (resp.http.Vary ~ "X-User-Context-Hash") {
        set resp.http.Cache-Control = "private, no-cache";
        set resp.http.Vary = "Cookie";
    }
    unset resp.http.xkey;
}
"""

    def tag_headers(self, tags):
        return {"xkey": " ".join(["ez-all", *tags])}

    def group_in(self, headers):
        return headers.get("X-User-Context-Hash", "").removeprefix("group-")

    def respond(self, request):
        if request.path != self.CONTEXT:
            return super().respond(request)
        user = int(cookie_in(request.headers, "session") or 0)
        return 200, {"Content-Type": "application/vnd.fos.user-context-hash", "Vary": "Cookie",
                     "X-User-Context-Hash": f"group-{group_of(user)}",
                     "Cache-Control": "public, max-age=600"}, b""

    def purge_request(self, tags, soft):
        return "PURGEKEYS", "/", {"xkey-softpurge": " ".join(tags)}


SITES = (Magento, Shopware, Drupal, Ibexa)
