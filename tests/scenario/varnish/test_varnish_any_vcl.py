"""Under VCLs that are built from a list of features, a mesh's responses equal plain Varnish's.

CABDIGEST_SEED is the first seed, and CABDIGEST_SEEDS how many to run.
"""
import gzip
import os
import random
import urllib.parse

from lab.core import LabTest
from lab.differential import SEED
from lab.network import isolate
from lab.varnish import Varnish
from lab.varnish.mesh import SITE_VCL, VarnishMesh

setUpModule = isolate

SEEDS = int(os.environ.get("CABDIGEST_SEEDS", 2))
PAGES, REQUESTS_PER_PAGE = 40, 6

# Each applies to the URLs that have its name: a subroutine, and what it does there.
FEATURES = {
    "cookies": [("recv", "return (hash);")],
    "uncookie": [("recv", "unset req.http.Cookie;")],
    "rewrite": [("recv", 'if (req.restarts == 0) { set req.url = req.url + "&v=2"; }')],
    "pass": [("recv", 'if (req.http.Language == "fr") { return (pass); }')],
    "deny": [("recv", 'if (req.http.Device == "tv") { return (synth(403)); }')],
    "nograce": [("recv", "set req.grace = 0s;")],
    "noesi": [("deliver", "set resp.do_esi = false;")],
    "busy": [("recv", "set req.hash_ignore_busy = true;")],
    "device": [("hash", "hash_data(req.http.Device);")],
    "hashedit": [("hash", "hash_data(req.http.Language); unset req.http.Device;")],
    "missrestart": [("miss", "if (req.restarts == 0) { return (restart); }"),
                    ("hit", "if (req.restarts == 0) { return (restart); }")],
    "token": [("backend_fetch", 'set bereq.http.Authorization = "Bearer origin";')],
    "prefix": [("backend_fetch",
                'if (bereq.retries == 0) { set bereq.url = "/app" + bereq.url; }')],
    "nolanguage": [("backend_fetch", "unset bereq.http.Language;")],
    "identity": [("backend_fetch", "unset bereq.http.Accept-Encoding;")],
    "backenderror": [("backend_fetch", 'if (bereq.http.Device == "tv") { return (error(502)); }')],
    "retry": [("backend_response", "if (bereq.retries == 0) { return (retry); }")],
    "rollback": [("backend_response",
                  "if (bereq.retries == 0) { std.rollback(bereq); return (retry); }")],
    "force": [("backend_response", "set beresp.ttl = 1h; return (deliver);")],
    "gzip": [("backend_response", "set beresp.do_gzip = true;")],
    "gunzip": [("backend_response", "set beresp.do_gunzip = true;")],
    "esi": [("backend_response", "set beresp.do_esi = true;")],
    "buffer": [("backend_response", "set beresp.do_stream = false;")],
    "transient": [("backend_response", "set beresp.storage = storage.Transient;")],
    "hitmiss": [("backend_response", "set beresp.uncacheable = true;")],
    "hitpass": [("backend_response", "return (pass(1h));")],
    "tag": [("backend_response", 'set beresp.http.Tag = beresp.http.Tag + "t";')],
    "undated": [("backend_response", "unset beresp.http.Date; unset beresp.http.ETag;")],
    "status": [("backend_response", 'set beresp.status = 203; set beresp.reason = "Edited";')],
    "vary": [("backend_response", 'set beresp.http.Vary = "Device";')],
    "strip": [("backend_response", "unset beresp.http.Set-Cookie;")],
    "hide": [("deliver", "unset resp.http.Tag;")],
    "timers": [("deliver", 'set resp.http.Timers = "" + obj.grace + "/" + obj.keep;')],
    "restart": [("deliver", "if (req.restarts == 0) { return (restart); }")],
    "undo": [("deliver", "if (req.restarts == 0) { std.rollback(req); return (restart); }")],
    "errorpage": [("deliver", "if (resp.status == 404) { return (synth(410)); }")],
}

ESI = urllib.parse.quote('<p><esi:include src="/part?html=part"/>'
                         '<esi:include src="near?html=near"/>'
                         "<esi:remove>no</esi:remove><!--esi yes -->", safe="")
RESPONSES = [
    ["", "", "size=0", "size=70000", "size=300000", f"html={ESI}", f"html={ESI}"],
    ["", "", "", "status=301", "status=404", "status=500"],
    ["", "", "", "", "cc=private", "cc=s-maxage=900,stale-while-revalidate=30", "Set-Cookie=a"],
    ["", "", "Vary=Language", "Vary=Language,Cookie"],
    ["", "gzip=1"], ["", "chunked=1"], ["", "untagged=1"], ["", "Age=100"],
]
CLIENTS = [{}, {"Language": "de"}, {"Language": "fr", "Device": "phone"}, {"Device": "tv"},
           {"Cookie": "id=1"}, {"Peerd-Copy": "0" * 64, "Connection": "Peerd-Copy"}]
CONDITIONS = [{}, {}, {"Accept-Encoding": "gzip"}, {"If-None-Match": '"0"'}, {"Range": "bytes=0-2"}]

# These differ between a miss and a hit, or from second to second, on one Varnish too.
UNSTEADY = ("age", "x-varnish", "x-vinyl", "hits", "content-length", "transfer-encoding",
            "content-range")


def write_vcl(names):
    text = "import std;\n"
    for name in names:
        for sub, code in FEATURES[name]:
            url = "bereq.url" if sub.startswith("backend") else "req.url"
            text += f'sub vcl_{sub} {{ if ({url} ~ "/{name}/") {{ {code} }} }}\n'
    return text + "sub vcl_backend_error { return (deliver); }\nsub vcl_synth { return (deliver); }"


def observe(node, url, headers, method):
    status, body = node.get_apart(url, headers, method)
    if node.headers["Content-Encoding"] == "gzip" and body and status != 206:
        body = gzip.decompress(body)
    if "Range" in headers and status in (200, 206, 416):  # a stream may ignore it
        return body[:3]
    return status, body, sorted((name, "" if name == "Date" else value)
                                for name, value in node.headers.items()
                                if name.lower() not in UNSTEADY)


class AnyVcl(LabTest):
    def test_the_mesh_equals_plain_varnish(self):
        mesh = VarnishMesh(self.lab, 2, "--varnish-stream-size", 100000, cache_mb=256)
        plain = Varnish(self.lab, "P", mesh.origin, cache_mb=256, peering=False)
        for seed in range(SEED, SEED + SEEDS):
            rng = random.Random(seed)
            names = rng.sample(sorted(FEATURES), 24)
            for node in (plain, *mesh.nodes):
                node.vcl = SITE_VCL + write_vcl(names)
                if seed != SEED:
                    node.reload()
            if seed == SEED:
                plain.start()
                mesh.start_as_set_up()
            with self.subTest(seed=seed):
                self.compare(mesh, plain, rng, seed, names)

    def compare(self, mesh, plain, rng, seed, names):
        alone = together = 0
        for page in range(PAGES):
            query = "&".join(filter(None, map(rng.choice, RESPONSES)))
            features = "/".join(rng.sample(names, rng.randint(1, 4)))
            url = mesh.url(f"/{seed}/{page}/{features}/x?{query}")
            clients = rng.sample(CLIENTS, 2)
            # Each node learns of a hit-for-pass by a miss of its own, as it does unpeered.
            nodes = mesh.nodes[:1] * 2 if "hitpass" in features else mesh.nodes
            for number in range(REQUESTS_PER_PAGE):
                headers = {**rng.choice(clients), **rng.choice(CONDITIONS)}
                if "size=0" in query:  # plain Varnish may promise a range of an empty stream
                    headers.pop("Range", None)
                method = rng.choice(["GET"] * 5 + ["HEAD"])
                before = mesh.origin.total()
                expected = observe(plain, url, headers, method)
                between = mesh.origin.total()
                self.assertEqual(observe(nodes[number % 2], url, headers, method), expected,
                                 (method, url, headers, number))
                alone += between - before
                together += mesh.origin.total() - between
        print(f"# seed {seed}: {together} origin fetches, and {alone} by one Varnish")
        self.assertLessEqual(together, 1.05 * alone)
