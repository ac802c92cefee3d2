"""An origin that takes time, so that fetches of one object overlap."""
import threading
import time

from lab.servers import OriginHandler
from lab.squid.origin import HeaderOrigin

LARGE_OBJECTS = "maximum_object_size 64 MB\n"


class SlowHandler(OriginHandler):
    def do_GET(self):
        origin = self.server
        with origin.lock:
            origin.fetches[self.path] += 1
            is_first = origin.fetches[self.path] == 1
        time.sleep(origin.delay_s)
        if is_first:
            origin.send_headers.wait(60)
        if is_first and origin.fails_first:
            self.send_error(503)
            return
        status, headers, body = origin.respond(self)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[:len(body) // 3])
        self.wfile.flush()
        if is_first:
            origin.send_rest.wait(60)
        self.wfile.write(body[len(body) // 3:])


class SlowOrigin(HeaderOrigin):
    """Clear `send_headers` or `send_rest` to hold the first fetch of each path at that point."""

    request_queue_size = 1024

    def __init__(self, lab, delay_s=0.3, **options):
        self.delay_s, self.fails_first = delay_s, False
        self.send_headers, self.send_rest = threading.Event(), threading.Event()
        self.release()
        super().__init__(lab, **options)
        self.RequestHandlerClass = SlowHandler
        lab.callback(self.release)

    def release(self):
        self.send_headers.set()
        self.send_rest.set()
