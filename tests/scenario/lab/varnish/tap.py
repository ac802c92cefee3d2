"""The link to a Varnish's port for siblings, which a test can watch and slow down."""
import contextlib
import select
import socket
import socketserver
import time

from lab.servers import Server


class TapHandler(socketserver.BaseRequestHandler):
    def handle(self):
        tap, bytes_per_s = self.server, None
        with contextlib.suppress(OSError), socket.create_connection(tap.target) as upstream:
            for side in (upstream, self.request):
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not tap.closing.is_set():
                for side in select.select([self.request, upstream], [], [], 0.2)[0]:
                    if not (data := side.recv(4096 if bytes_per_s else 1 << 16)):
                        return
                    if side is upstream:
                        self.request.sendall(data)
                        time.sleep(len(data) / bytes_per_s if bytes_per_s else 0)
                    else:
                        tap.requests.append(data.decode())
                        bytes_per_s = tap.rates.get(data.split()[1].decode())
                        upstream.sendall(data)


class Tap(Server):
    """Siblings that follow the node from now on go through it. `rates` has bytes a second by path.
    """

    def __init__(self, lab, node):
        self.target, self.requests, self.rates = (node.host, node.sibling_port), [], {}
        super().__init__(lab, TapHandler)
        node.sibling_spec = lambda: f"{node.name}={node.peerd.url},proxy={self.host}:{self.port}"

    def requests_for(self, path):
        return [request for request in self.requests if request.split()[1] == path]

    def replay(self, request, source):
        """Gives the status and the body."""
        with socket.create_connection(self.target, 30, (source, 0)) as link:
            link.sendall(request.encode())
            link.shutdown(socket.SHUT_WR)
            head, _, body = b"".join(iter(lambda: link.recv(1 << 16), b"")).partition(b"\r\n\r\n")
        return int(head.split()[1]), body
