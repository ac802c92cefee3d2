"""Varied objects and requests, and an origin that always gives one request the same response."""
import dataclasses
import gzip
import hashlib
import re

from lab.servers import Origin, OriginHandler

MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"
FRESH = ("Cache-Control", "public, max-age=3600")
ETAG = '"v1"'
SIZES = (0, 1, 700, 700, 5000, 20_000, 70_000, 300_000)
LARGE_BYTES = 12_000_000  # above the size from which any proxy streams a sibling's response
HELD_BYTES = len(b"0\r\n\r\n")  # what ends a chunked body
HOLD_S = 5  # for a proxy that sends no headers until it has more of the body

# What a chain of caches in front of the origin would have added.
UPSTREAM_CACHES = (("Via", "1.1 shield.example, 1.1 edge.example (cdn)"),
                   ("X-Cache", "Hit from edge.example"), ("Cache-Status", "edge.example; hit"))


@dataclasses.dataclass(frozen=True)
class Resource:
    headers: tuple = (FRESH,)
    status: int = 200
    shareable: bool = True  # by every proxy
    chunked: bool = False
    size: int = None  # None to draw one from SIZES


RESOURCES = {
    "plain": Resource(),
    "chunked": Resource(chunked=True),
    "large": Resource(size=LARGE_BYTES),
    "aged": Resource((FRESH, ("Age", "3000"))),
    "cdn": Resource((FRESH, ("Age", "20"), *UPSTREAM_CACHES)),
    "expires": Resource((("Expires", "Fri, 01 Jan 2038 00:00:00 GMT"),)),
    "headers": Resource((FRESH, ("Link", "</a>; rel=preload"), ("Link", "</b>; rel=next"),
                         ("Content-Disposition", 'attachment; filename="a, b.txt"'),
                         ("X_Under_Score", "1"), ("Content-Security-Policy", 1500 * "x"))),
    "language": Resource((FRESH, ("Vary", "Accept-Language"))),
    "gzip": Resource((FRESH, ("Vary", "Accept-Encoding")), size=5000),
    "session": Resource((FRESH, ("Vary", "Cookie"))),
    "cookie": Resource((FRESH, ("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")), shareable=False),
    "private": Resource((("Cache-Control", "private, max-age=3600"),), shareable=False),
    "no-store": Resource((("Cache-Control", "no-store"),), shareable=False),
    "no-cache": Resource((("Cache-Control", "no-cache"),), shareable=False),
    "204": Resource(status=204, size=0, shareable=False),
    "301": Resource((FRESH, ("Location", "http://elsewhere.example/")), 301, shareable=False),
    "404": Resource(status=404, shareable=False),
    "410": Resource(status=410, shareable=False),
    "500": Resource((), 500, shareable=False),
}


@dataclasses.dataclass(frozen=True)
class Request:
    headers: tuple = ()
    method: str = "GET"
    body: bytes = None


REQUESTS = {
    "get": Request(),
    "head": Request(method="HEAD"),
    "post": Request(method="POST", body=3000 * b"p"),
    "range": Request((("Range", "bytes=10-99"),)),
    "suffix": Request((("Range", "bytes=-50"),)),
    "if-range": Request((("Range", "bytes=10-99"), ("If-Range", '"v0"'))),
    "same-tag": Request((("If-None-Match", ETAG),)),
    "other-tag": Request((("If-None-Match", '"v0"'),)),
    "since": Request((("If-Modified-Since", MODIFIED),)),
    "cookie": Request((("Cookie", "id=7"),)),
    "language": Request((("Accept-Language", "de"),)),
    "gzip": Request((("Accept-Encoding", "gzip"),)),
    "credentials": Request((("Authorization", "Basic dTpw"),)),
    "reload": Request((("Cache-Control", "no-cache"),)),
}
GET = REQUESTS["get"]
FOR_VARIANT = {"language": "language", "gzip": "gzip", "session": "cookie"}


@dataclasses.dataclass(frozen=True)
class Case:
    """A URL of its own, which `warming` puts in a cache before `request` asks for it."""
    path: str
    resource: Resource
    size: int
    warming: Request
    request: Request


def make_case(rng, name, resource, request):
    size = RESOURCES[resource].size
    size = rng.choice(SIZES) if size is None else size
    warming = rng.choice(["get", FOR_VARIANT.get(resource, "get")])
    return Case(f"/{resource}/{size}/{request}/{name}?q=a%20b", RESOURCES[resource], size,
                REQUESTS[warming], REQUESTS[request])


def draw_cases(rng, name):
    """Each resource and each request at least once, in a random order."""
    pairs = [(resource, rng.choice(["get", FOR_VARIANT.get(resource, "get")]))
             for resource in RESOURCES]
    small = [resource for resource in RESOURCES if RESOURCES[resource].size != LARGE_BYTES]
    pairs += [(rng.choice(small), request) for request in REQUESTS]
    pairs += [("plain", request) for request in rng.sample(sorted(REQUESTS), 6)]
    rng.shuffle(pairs)
    return [make_case(rng, f"{name}.{i}", *pair) for i, pair in enumerate(pairs)]


def select_range(text, size):
    """The offsets of a single satisfiable range, or None."""
    match = re.fullmatch(r"bytes=(\d*)-(\d+)", text or "")
    if not match:
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size) or None
    return range(int(match[1]), min(int(match[2]) + 1, size)) or None


class VariedHandler(OriginHandler):
    def do_GET(self):
        with self.server.lock:
            self.server.fetches[self.path] += 1
        posted = self.rfile.read(int(self.headers["Content-Length"] or 0))
        _, name, size, *_ = self.path.split("/")
        resource = RESOURCES[name]
        status, headers, body = self.represent(resource, int(size), posted)
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        has_body = status not in (204, 304)
        # Squid, peered or not, never delivers the body of a chunked 206.
        chunked = status == 200 and resource.chunked and self.request_version == "HTTP/1.1"
        if chunked:
            self.send_header("Transfer-Encoding", "chunked")
            chunks = [body[at:at + 9000] for at in range(0, len(body), 9000)] + [b""]
            body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
        elif has_body:
            self.send_header("Content-Length", len(body))
        self.end_headers()
        if has_body and self.command != "HEAD":
            self.write_body(body)

    do_HEAD = do_POST = do_GET

    def write_body(self, body):
        release = self.server.holds.pop(self.path, None)
        if release:
            self.wfile.write(body[:-HELD_BYTES])
            self.wfile.flush()
            release.wait(HOLD_S)
            body = body[-HELD_BYTES:]
        self.wfile.write(body)

    def represent(self, resource, size, posted):
        """The status, the headers and the body."""
        if self.command == "POST":
            return 200, [("Cache-Control", "no-store")], hashlib.sha256(posted).digest()
        headers = [*resource.headers, ("Content-Type", "text/plain")]
        vary = dict(headers).get("Vary")
        variant = self.headers.get(vary, "") if vary in ("Accept-Language", "Cookie") else ""
        seed = re.sub("&again.*", "", self.path) + variant
        block = hashlib.shake_128(seed.encode()).digest(min(size, 65521))
        body = (block * (size // 65521 + 1))[:size]
        if vary == "Accept-Encoding" and "gzip" in self.headers.get(vary, ""):
            headers.append(("Content-Encoding", "gzip"))
            body = gzip.compress(body, mtime=0)
        if resource.status != 200:
            return resource.status, headers, body

        headers += [("ETag", ETAG), ("Last-Modified", MODIFIED)]
        if self.headers["If-None-Match"] == ETAG or self.headers["If-Modified-Since"] == MODIFIED:
            return 304, headers, b""
        part = select_range(self.headers["Range"], len(body))
        if part and self.headers["If-Range"] in (None, ETAG):
            headers.append(("Content-Range", f"bytes {part[0]}-{part[-1]}/{len(body)}"))
            return 206, headers, body[part.start:part.stop]
        return 200, [*headers, ("Accept-Ranges", "bytes")], body


class VariedOrigin(Origin):
    """Serves the paths of `make_case`, and the same again under each with "&again..." added."""

    def __init__(self, lab):
        super().__init__(lab)
        self.RequestHandlerClass = VariedHandler
        self.holds = {}  # by path, an event that the end of its next body waits for
