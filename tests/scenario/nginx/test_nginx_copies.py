"""What nginx's client gets of a sibling's copy: the whole body, and the origin's headers alone."""
import http.client
import re
import socketserver
import threading
import time

from lab.core import LabTest
from lab.differential import Differential
from lab.nginx import Nginx, NginxTest, Site
from lab.peerd import Peerd
from lab.proxies import NginxProxy, SquidProxy, VarnishProxy, drop_flags
from lab.servers import Server

BODY = bytes(range(250)) * 48_000


class PausingHandler(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.recv(1 << 16)
        self.request.sendall(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=900\r\n"
                             b"Content-Length: %d\r\n\r\n%s" % (len(BODY), BODY[:1_000_000]))
        self.server.resume.wait(60)
        self.request.sendall(BODY[1_000_000:])


class Streaming(LabTest):
    def begin_download(self, **site):
        """Returns the response, once its body has begun and the sibling has paused."""
        origin, peerd = Site(self.lab), Peerd(self.lab, "A", "--idle-rate", 10000).start()
        self.sibling = Server(self.lab, PausingHandler)
        self.sibling.resume = threading.Event()
        self.addCleanup(self.sibling.resume.set)
        node = Nginx(self.lab, "B", "--sibling",
                     f"A={peerd.url},proxy={self.sibling.host}:{self.sibling.port}", **site)
        drop_flags(node, "--nginx-deadline").peerd.start()
        node.start()
        for attempt in range(10):  # on a loaded machine, the default deadline may pass
            url = f"{origin.url}/{attempt}"
            peerd.cache([url])
            node.peerd.wait_to_know("A", [url])
            link = http.client.HTTPConnection(node.host, node.port, timeout=30)
            self.addCleanup(link.close)
            link.request("GET", f"/{attempt}", headers={"Host": f"{origin.host}:{origin.port}"})
            response = link.getresponse()
            if response.read(1000) == BODY[:1000]:
                return response
        self.fail("nothing came from the sibling")

    def test_a_body_may_pause_for_longer_than_the_wait_for_a_sibling(self):
        response = self.begin_download()
        time.sleep(2)
        self.sibling.resume.set()
        self.assertTrue(response.read() == BODY[1000:])

    def test_the_sites_own_timeout_ends_the_wait(self):
        response = self.begin_download(server_lines="proxy_read_timeout 2s;")
        self.assertRaises(http.client.IncompleteRead, response.read)


class Headers(NginxTest):
    def test_age_goes_on_counting_and_is_not_added_where_the_origin_sent_none(self):
        self.start()
        self.origin.headers["/aged"] = {"Cache-Control": "max-age=3600", "Age": 3000}
        aged, young = self.urls(self.warm_paths(["/aged", "/young"]))
        time.sleep(2)
        for _ in "miss", "hit":
            self.assertIn(int(self.b.request(aged).headers["Age"]), range(3001, 3300))
            self.assertNotIn("Age", self.b.request(young).headers)
        self.assertEqual(self.origin.total(), 2)

    def test_headers_as_long_as_the_site_takes_are_shared(self):
        self.start(server_lines="proxy_buffer_size 32k; proxy_buffers 8 32k;")
        self.origin.headers["/long"] = {"Content-Security-Policy": 30000 * "x"}
        (url,) = self.urls(self.warm_paths(["/long"]))
        self.assertEqual(self.b.request(url).headers["Content-Security-Policy"], 30000 * "x")
        self.assertEqual(self.origin.total(), 1)


class OtherProxies(LabTest):
    def check(self, sibling, limit):
        """`limit` matches what doc/mixed-mesh.md says that such a sibling changes, besides Age."""
        test = Differential(self.lab, NginxProxy("--nginx-deadline", 0.5), [sibling, sibling])
        test.run(["none"])
        self.assertGreater(test.counts["shared"], 5)
        found = [f"{what} in {request}" for what in test.found for request in test.found[what]]
        stated = rf"age: \['0, plus the time in caches'\], not None|{limit}"
        self.assertEqual([line for line in found if not re.match(stated, line)], [])

    def test_a_squid_leaves_no_trace(self):
        self.check(SquidProxy(), r"(set-cookie: None|status \d+, not \['200'\]).* /cookie/")

    def test_a_varnish_leaves_no_trace(self):
        self.check(VarnishProxy(), r"etag: \['W/.* /gzip/|(accept-ranges|status 206).* /chunked/")
