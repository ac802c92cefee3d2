"""Small servers on threads: an origin, a relay that counts bytes, and one that follows a script."""
import collections
import contextlib
import hashlib
import http.server
import select
import socket
import socketserver
import threading


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, lab, handler, host=None):
        super().__init__((host or lab.new_host(), 0), handler)
        self.host, self.port = self.server_address
        self.url = f"http://{self.host}:{self.port}"
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        lab.callback(self.close)

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """Tests cut connections on purpose."""


class OriginHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = 1 << 16

    def do_GET(self):
        with self.server.lock:
            self.server.fetches[self.path] += 1
        status, headers, body = self.server.respond(self)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


class Origin(Server):
    """Gives each path a body of its own, and counts fetches. Override `respond` for more."""

    def __init__(self, lab, body_bytes=512):
        self.body_bytes = body_bytes
        self.fetches = collections.Counter()
        self.lock = threading.Lock()
        super().__init__(lab, OriginHandler)

    def body(self, path):
        return hashlib.shake_128(path.encode()).digest(self.body_bytes)

    def respond(self, request):
        return 200, {"Cache-Control": "public, max-age=86400", "Content-Type": "text/plain",
                     "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}, self.body(request.path)

    def total(self):
        return sum(self.fetches.values())


class RelayHandler(socketserver.BaseRequestHandler):
    def handle(self):
        relay = self.server
        cuts = relay.cuts
        with contextlib.suppress(OSError), socket.create_connection(relay.target) as upstream:
            other = {self.request: upstream, upstream: self.request}
            while not relay.closing.is_set() and relay.cuts == cuts:
                for side in select.select(list(other), [], [], 0.05)[0]:
                    if not (data := side.recv(1 << 16)):
                        return
                    with relay.lock:
                        relay.bytes += len(data)
                    other[side].sendall(relay.tamper(data) if side is upstream else data)


class Relay(Server):
    """Passes TCP on to a peerd, and counts the bytes of both directions."""

    def __init__(self, lab, peerd):
        self.target = (peerd.host, peerd.port)
        self.bytes = self.cuts = 0
        self.lock = threading.Lock()
        self.tamper = lambda data: data
        super().__init__(lab, RelayHandler)

    def cut(self):
        self.cuts += 1


class ScriptedHandler(socketserver.BaseRequestHandler):
    def handle(self):
        request = self.request.recv(1 << 16).decode(errors="replace")
        self.server.requests.append(request)
        special = [reply for text, reply in self.server.after.items() if text in request]
        self.request.sendall(special[0] if special else self.server.response)


class Scripted(Server):
    """Answers with the bytes of `response`, or of `after[TEXT]` if TEXT is in the request."""

    def __init__(self, lab, response=b""):
        self.response = response
        self.after = {}
        self.requests = []
        super().__init__(lab, ScriptedHandler)
