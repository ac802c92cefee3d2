"""An origin whose objects change, and whose responses a test can hold up or cut at any point."""
import collections
import gzip
import hashlib
import threading
import time
import urllib.parse

from lab.servers import OriginHandler, Server


class Hold:
    """Stops the next response for a path after `after` bytes of its body, or before its headers.

    With `trickle` it goes on at 20 bytes a second, since Varnish may sit on the last that it read.
    """

    def __init__(self, after=None, trickle=False):
        self.after, self.trickle = after, trickle
        self.reached, self.released = threading.Event(), threading.Event()
        self.cut = False

    def await_request(self):
        if not self.reached.wait(30):
            raise AssertionError("the origin was not asked")

    def release(self, cut=False):
        self.cut = cut
        self.released.set()

    def stop_here(self):
        self.reached.set()
        self.released.wait(60)
        if self.cut:
            raise ConnectionAbortedError


class StagedHandler(OriginHandler):
    wbufsize = 0

    def do_GET(self):
        origin, path = self.server, self.path
        query = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(path).query))
        with origin.lock:
            origin.fetches[path] += 1
            origin.requests[path] = self.headers
            hold = origin.holds.pop(path, None)
            body, version = origin.body(path), origin.versions[path]
        time.sleep(origin.delay_s)
        if hold and hold.after is None:
            hold.stop_here()

        status, tag = int(query.get("status", 200)), f'"{version}"'
        headers = {"Cache-Control": query.get("cc", "max-age=86400"), "ETag": tag}
        headers.update((name, value) for name, value in query.items() if name[0].isupper())
        if "untagged" in query:
            del headers["ETag"]
        if "Vary" in query:
            headers["Variant"] = "/".join(self.headers.get(name, "-")
                                          for name in query["Vary"].split(","))
        if "gzip" in query:
            headers["Content-Encoding"], body = "gzip", gzip.compress(body, mtime=0)
        if path in origin.failing:
            status, headers, body = 503, {}, b"Down"
        elif "validates" in query and self.headers["If-None-Match"] in (tag, f"W/{tag}"):
            status, body = 304, b""
        elif "ranges" in query and "Range" in self.headers:
            first = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
            headers["Content-Range"] = f"bytes {first}-{len(body) - 1}/{len(body)}"
            status, body = 206, body[first:]
        chunked = "chunked" in query and status not in (204, 304)
        headers.update({"Transfer-Encoding": "chunked"} if chunked else
                       {"Content-Length": len(body)})
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "HEAD":
            return
        if hold and hold.after is not None:
            self.write_part(body[:hold.after], chunked)
            body = body[hold.after:]
            while hold.trickle and not hold.released.wait(0.05):
                self.write_part(body[:1], chunked)
                body = body[1:]
            hold.stop_here()
        self.write_part(body, chunked)
        if chunked:
            self.write_part(b"", chunked)

    do_HEAD = do_GET

    def write_part(self, part, chunked):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part) if chunked else part)

    def do_POST(self):
        self.server.change(self.path)
        self.send_response(204)
        self.end_headers()


class StagedOrigin(Server):
    """A query sets size=BYTES, cc=CACHE-CONTROL, status=N, chunked=1, ranges=1, untagged=1, gzip=1,
    validates=1, or html=TEXT for a body of that text.

    A name in it that begins with a capital is a header to send. With Vary, the header Variant has
    the values that the request had. A path in `failing` gets a 503.
    """

    def __init__(self, lab, delay_s=0):
        self.delay_s = delay_s
        self.fetches, self.versions = collections.Counter(), collections.Counter()
        self.requests, self.holds, self.failing = {}, {}, set()
        self.lock = threading.Lock()
        super().__init__(lab, StagedHandler)

    def body(self, path):
        """It begins with its version and a space."""
        query = dict(urllib.parse.parse_qsl(path.partition("?")[2]))
        if "html" in query:
            return query["html"].encode()
        size = int(query.get("size", 512))
        block = b"%d " % self.versions[path] + hashlib.shake_128(path.encode()).digest(4099)
        return (block * (size // len(block) + 1))[:size]

    def change(self, *paths):
        with self.lock:
            self.versions.update(paths)

    def hold(self, path, *args, **options):
        self.holds[path] = hold = Hold(*args, **options)
        return hold

    def total(self):
        return sum(self.fetches.values())
