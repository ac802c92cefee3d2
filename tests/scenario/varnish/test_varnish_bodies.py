"""What a Varnish's client receives of a sibling's headers and body, while the sibling fails."""
import http.client
import socket
import socketserver
import time

from lab.core import wait_until
from lab.servers import Server
from lab.varnish import ID_HEADER
from lab.varnish.mesh import SharedMeshTest
from lab.varnish.origin import Hold

STREAMED = 100000
LARGE = 3 * STREAMED


class ValveHandler(socketserver.BaseRequestHandler):
    def handle(self):
        valve = self.server
        with socket.create_connection(valve.target) as upstream:
            request = self.request.recv(1 << 16)
            upstream.sendall(request)
            upstream.shutdown(socket.SHUT_WR)
            response = b"".join(iter(lambda: upstream.recv(1 << 16), b""))
        hold = valve.holds.pop(request.split()[1].decode(), None)
        if hold:
            self.request.sendall(response[:hold.after])
            hold.stop_here()
        self.request.sendall(response[hold.after:] if hold else response)


class Valve(Server):
    """Stands before a port for siblings, and holds up responses as a StagedOrigin does."""

    def __init__(self, lab, node):
        self.target, self.holds = (node.host, node.sibling_port), {}
        super().__init__(lab, ValveHandler)


class Bodies(SharedMeshTest):
    @classmethod
    def setUpClass(cls):
        # A sibling would fail the site's default probe.
        probe = 'probe default { .url = "/health"; .interval = 1h; .initial = 3; }'
        mesh = cls.make_mesh(2, "--budget", 200, "--idle-rate", 4000, "--varnish-stream-size",
                             STREAMED, "--varnish-sibling-timeout", 1, vcl=probe)
        cls.a, cls.b = mesh.nodes
        cls.valve = Valve(mesh.lab, cls.a)
        cls.a.sibling_spec = lambda: f"V0={cls.a.peerd.url},proxy={cls.valve.host}:{cls.valve.port}"
        mesh.start()
        wait_until(lambda: cls.origin.fetches["/health"] == 2, "the origin's probes")

    def hold_sibling(self, path, after):
        self.mesh.warm(self.a, path)
        self.valve.holds[path] = Hold(after)
        return self.valve.holds[path]

    def test_a_large_body_is_streamed_with_the_origins_patience(self):
        path = f"/paused?size={LARGE}&untagged=1"
        hold = self.hold_sibling(path, STREAMED)
        response = self.mesh.open(self.b, path)
        start = response.read(STREAMED // 2)
        time.sleep(1.5)  # longer than varnish-sibling-timeout
        hold.release()
        self.assertEqual(start + response.read(), self.origin.body(path))
        self.assertEqual(self.origin.fetches[path], 1)

    def test_a_small_body_that_breaks_is_replaced_whole(self):
        path = f"/small?size={STREAMED - 1}&untagged=1"
        self.hold_sibling(path, STREAMED // 2).release(cut=True)
        self.assertEqual(self.mesh.cost([self.b], [path]), 1)
        self.assertIsNone(self.origin.requests[path]["Range"])

    def test_the_rest_of_a_stream_that_breaks_comes_from_the_origin(self):
        dated = "untagged=1&Last-Modified=Mon,+01+Jan+2024+00:00:00+GMT"
        for options in ("ranges=1", "ignores-ranges=1", "chunked=1&ranges=1", dated):
            path = f"/resumed?size={LARGE}&{options}"
            hold = self.hold_sibling(path, STREAMED)
            response = self.mesh.open(self.b, path)
            hold.release(cut=True)
            self.assertEqual(response.read(), self.origin.body(path), options)
            self.assertEqual(self.origin.requests[path]["Secret"], "for the origin")
            self.assertRegex(self.origin.requests[path]["Range"], r"^bytes=9\d{4}-$")
            self.assertEqual(self.mesh.cost([self.b], [path]), 0)

    def test_two_versions_are_never_joined(self):
        for options in ("ranges=1", "untagged=1", "ETag=W/%22weak%22", "origin=fails"):
            path = f"/changed?size={LARGE}&{options}"
            hold = self.hold_sibling(path, STREAMED)
            old = self.origin.body(path)
            response = self.mesh.open(self.b, path)
            self.origin.change(path)
            if options == "origin=fails":
                self.origin.hold(path).release(cut=True)
            hold.release(cut=True)
            with self.assertRaises(http.client.IncompleteRead, msg=options) as cut:
                response.read()
            self.assertTrue(old.startswith(cut.exception.partial))

    def test_a_copy_has_the_origins_headers_and_none_of_the_siblings(self):
        path, = self.mesh.warm(self.a, f"/via?Via=1.1+shield,+1.1+edge&{ID_HEADER}=7&Age=3000&"
                                       "Cache-Status=shield;hit&Server=origin")
        self.assertEqual(self.a.probe(self.mesh.url(path))[0], 200)
        self.assertEqual(self.a.headers.get_all("Via"), ["1.1 shield, 1.1 edge"])
        self.assertEqual(self.a.headers.get_all(ID_HEADER), ["7"])
        self.assertIsNone(self.a.headers["Accept-Ranges"])
        seen = []
        for node in (self.a, self.b):
            self.assertEqual(self.mesh.cost([node], [path]), 0)
            self.assertGreaterEqual(int(node.headers["Age"]), 3000)
            self.assertEqual(len(node.headers.get_all(ID_HEADER)), 2)
            seen.append(sorted(item for item in node.headers.items()
                               if item[0] not in ("Age", ID_HEADER, "Hits")))
        self.assertEqual(seen[0], seen[1])

        path, = self.mesh.warm(self.a, "/ranged?Accept-Ranges=bytes")
        self.a.probe(self.mesh.url(path))
        self.assertEqual(self.a.headers["Accept-Ranges"], "bytes")

    def test_only_a_varnish_gets_a_page_with_esi(self):
        path = "/esi/page?html=%3Cp%3E%3C!--esi+yes--%3E"
        for node in self.nodes:
            self.assertEqual(node.get_apart(self.mesh.url(path)), (200, b"<p> yes"))
            self.mesh.settle()
        self.assertEqual(self.origin.fetches[path], 1)
        self.assertEqual(self.a.probe(self.mesh.url(path))[0], 504)
