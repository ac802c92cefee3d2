"""What the tests of any mix of proxies share."""
import gzip
import urllib.parse

from lab.servers import Origin


class PolicyOrigin(Origin):
    """Takes each response's policy from its query: cc=CACHE-CONTROL, vary=HEADER, cookie=1."""

    def __init__(self, lab, **options):
        self.requests = {}  # the headers of the last one for each path
        self.gates = {}  # barriers that a path's responses wait at
        self.gzip = False
        super().__init__(lab, **options)

    def respond(self, request):
        self.requests[request.path] = request.headers
        if request.path in self.gates:
            self.gates[request.path].wait(60)
        status, headers, body = super().respond(request)
        query = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(request.path).query))
        names = {"cc": "Cache-Control", "vary": "Vary", "cookie": "Set-Cookie"}
        headers.update({names[key]: query[key] for key in names if key in query})
        if self.gzip:
            headers["Content-Encoding"], body = "gzip", gzip.compress(body)
        return status, headers, body

    def cost(self, proxy, paths, headers=None):
        """Checks that the proxy gives each its right 200, and returns the fetches that this took."""
        before = self.total()
        for path in paths:
            status, body = proxy.get(self.url + path, headers)
            if (status, body) != (200, self.body(path)):
                raise AssertionError(f"{proxy.name} gave {status} for {path}: {body[:200]}")
        return self.total() - before


def start_mesh(nodes):
    for node in nodes:
        for other in nodes:
            if other is not node:
                node.follow(other)
        node.peerd.start()
    for node in nodes:
        node.start()
    for node in nodes:
        node.peerd.wait_for_siblings()
