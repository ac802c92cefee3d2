"""What the tests of any mix of proxies share."""
import gzip
import itertools
import urllib.parse

from lab.core import wait_until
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
        """Checks that the proxy gives each its right 200, and returns the fetches it took."""
        before = self.total()
        for path in paths:
            status, body = proxy.get(self.url + path, headers)
            if (status, body) != (200, self.body(path)):
                raise AssertionError(f"{proxy.name} gave {status} for {path}: {body[:200]}")
        return self.total() - before


def tell(peerd, lines):
    """Sends lines to the socket, and returns the replies once all have been applied."""
    with peerd.connect() as link, link.makefile() as replies:
        link.sendall("".join(line + "\n" for line in [*lines, "sync"]).encode())
        return list(itertools.takewhile("ok\n".__ne__, replies))


def learn(holder, asker, urls, events=()):
    """Waits until the one's peerd is named to the other's, whatever false hits came before."""
    def named():
        requests = [f"get {urls[0]}"] * 50  # a quiet node publishes only once a second
        tell(holder.peerd, [*events, *requests])
        replies = tell(asker.peerd, [f"lookup {url}" for url in urls])
        return all(holder.name in reply.split()[1].split(",") for reply in replies)
    tell(asker.peerd, [f"outcome {holder.name} hit"] * 100)
    wait_until(named, f"{asker.name} to learn what {holder.name} has")


def claim(holder, asker, urls):
    """Makes a node advertise what it may not have, again if its own feed corrects that."""
    learn(holder, asker, urls, [f"add {url}" for url in urls])
