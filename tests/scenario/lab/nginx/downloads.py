"""Large bodies, which neither the origin nor a client holds in memory."""
import contextlib
import http.client
import pathlib
import re
import threading
import zlib

from lab.core import shell
from lab.nginx.sites import MIB, content
from lab.servers import Origin, OriginHandler


def blocks(seed, part):
    for start in part[::MIB]:
        yield content(seed, range(start, min(start + MIB, part.stop)))


def summary(chunks):
    """The length and the checksum of a body."""
    length = checksum = 0
    for chunk in chunks:
        length, checksum = length + len(chunk), zlib.crc32(chunk, checksum)
    return length, checksum


class DownloadHandler(OriginHandler):
    """A path that has "bare" has no validator, and one that has "chunked" has no length."""

    wbufsize = 0

    def do_GET(self):
        origin = self.server
        with origin.lock:
            origin.fetches[self.path] += 1
        part, is_chunked = range(origin.body_bytes), "chunked" in self.path
        headers = {"Cache-Control": "max-age=600"}
        if "bare" not in self.path:
            headers["ETag"] = f'"{origin.version}"'
        if match := re.fullmatch(r"bytes=(\d+)-", self.headers["Range"] or ""):
            part = part[int(match[1]):]
            headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{origin.body_bytes}"
        headers |= {"Transfer-Encoding": "chunked"} if is_chunked else {"Content-Length": len(part)}
        self.send_response(206 if match else 200)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        for i, block in enumerate(blocks(f"{self.path} {origin.version}", part)):
            piece_bytes = MIB if origin.resumed.is_set() or i == 0 else MIB // 16
            for piece in (block[at:at + piece_bytes] for at in range(0, len(block), piece_bytes)):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece) if is_chunked else piece)
                origin.resumed.wait(0.25)
            with origin.lock:
                origin.sent_bytes += len(block)
        self.wfile.write(b"0\r\n\r\n" * is_chunked)


class DownloadOrigin(Origin):
    """With `is_slow`, a body trickles after its first MiB, until `resumed` is set."""

    def __init__(self, lab, body_bytes, is_slow=False):
        self.version, self.sent_bytes = 1, 0
        self.resumed = threading.Event()
        if not is_slow:
            self.resumed.set()
        super().__init__(lab, body_bytes)
        self.RequestHandlerClass = DownloadHandler
        lab.callback(self.resumed.set)

    def expected(self, path):
        return summary(blocks(f"{path} {self.version}", range(self.body_bytes)))


def download(node, path, on_headers=lambda: None):
    """The summary of what came, whether or not that was all."""
    def chunks():
        with contextlib.suppress(OSError, http.client.HTTPException):
            yield from iter(lambda: response.read1(MIB), b"")
    with contextlib.closing(http.client.HTTPConnection(node.host, node.port, timeout=60)) as link:
        link.request("GET", path, headers={"Host": "site.example"})
        response = link.getresponse()
        on_headers()
        return summary(chunks())


def peak_memory_bytes(node):
    """Of the largest of its master's children."""
    statuses = (pathlib.Path("/proc", pid, "status").read_text()
                for pid in shell("ps", "-o", "pid=", "--ppid", node.process.pid).split())
    return max(1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1]) for status in statuses)
