"""An origin whose responses' headers are spelt out in the URL, for tests of what Squid keeps."""
import urllib.parse

from lab.servers import Origin


class HeaderOrigin(Origin):
    """A body changes with `version`. It honours If-None-Match and Range, and takes writes."""

    def __init__(self, lab, **options):
        self.version = 1
        self.clients = []  # the address and port of each request
        super().__init__(lab, **options)
        handler = self.RequestHandlerClass
        self.RequestHandlerClass = type("Handler", (handler,), {
            f"do_{method}": handler.do_GET for method in ("POST", "PUT", "M-SEARCH", "LOCK")})

    def path(self, name, **headers):
        """Write Cache_Control for Cache-Control."""
        return f"/{name}?{urllib.parse.urlencode(headers)}"

    def body(self, path):
        return super().body(f"{path} {self.version}")

    def respond(self, request):
        self.clients.append(request.client_address)
        status, headers, body = super().respond(request)
        query = urllib.parse.parse_qsl(request.path.partition("?")[2])
        headers |= {name.replace("_", "-"): value for name, value in query if name[0].isupper()}
        headers["ETag"] = f'"{self.version}"'
        if request.headers["If-None-Match"] == headers["ETag"]:
            return 304, headers | {"Content-Length": len(body)}, b""
        if request.headers["Range"] == "bytes=0-9":
            return 206, headers | {"Content-Range": f"bytes 0-9/{len(body)}"}, body[:10]
        return status, headers, body
