"""The origin, which has each schedule's pages and a port for each fleet."""
import asyncio
import collections
import contextlib
import dataclasses
import email.utils
import math
import random
import time

from lab.rule.wire import fastcgi_records, head, read_fastcgi, read_head

NOISE = random.Random(1).randbytes(150_000).hex().encode()
SLOW_S = 0.25
ESI = b'<esi:include src="/fragment"/>'

# A proxy counts in whole seconds, and each hop rounds an age. So a copy may expire this much
# before or after its time.
EARLY_S, LATE_S = 2.5, 2.1


class Clock:
    """All of a schedule's short pages expire at one moment, and no step begins near it."""

    def __init__(self, window_s):
        self.window_s, self.period, self.expiry = window_s, 0, None

    def is_safe(self, for_s=0):
        return time.time() + for_s < self.expiry - EARLY_S

    def lifetime(self):
        return max(self.expiry - math.floor(time.time()), 1)

    async def next_period(self):
        if self.expiry:
            await asyncio.sleep(self.expiry + LATE_S - time.time())
        self.period += 1
        self.expiry = math.ceil(time.time() + self.window_s + EARLY_S)


@dataclasses.dataclass(eq=False)
class Page:
    world: "World"
    number: int
    traits: tuple
    version: int = 0

    def __post_init__(self):
        self.prefix = f"/{self.world.name}/{self.number // 2}/"
        self.path = f"{self.prefix}{self.number}"
        self.tag = f"{self.world.name.replace('/', '-')}-{self.number % 3}-tag"
        self.varies = "vary" in self.traits or self.world.site.hashes_language
        self.asked = collections.Counter()  # requests at the origin, by fleet
        self.gate = None  # an Event that its responses wait for

    def status(self, version):
        if "withdrawn" in self.traits and version % 2:
            return 404
        return 301 if "moved" in self.traits else 200

    def body(self, version, language, user, fragment=ESI):
        owner = (language if self.varies else "", user if "private" in self.traits else "")
        return b"<p> %d %s %s %s" % (
            version, f"{self.path} {owner}".encode(), fragment * self.world.site.has_esi,
            NOISE[version:version + (280_000 if "large" in self.traits else 2000)])

    def respond(self, headers):
        site, language = self.world.site, headers.get("accept-language")
        lifetime = self.world.clock.lifetime() if "short" in self.traits else 86400
        status, fields = self.status(self.version), {
            "Cache-Control": "private" if "private" in self.traits
            else f"max-age={lifetime}{site.cache_control}",
            "Content-Type": "text/html", "Surrogate-Key": self.tag, "xkey": self.tag}
        if status == 301:
            fields["Location"] = "http://elsewhere.test/"
        if self.varies and not site.hashes_language:
            fields["Vary"] = "Accept-Language"
        if "etag" in self.traits and "private" not in self.traits and status == 200:
            fields["ETag"] = f'"{self.version}{language * self.varies}"'
            if headers.get("if-none-match", "").removeprefix("W/") == fields["ETag"]:
                return 304, fields, b""
        return status, fields, self.body(self.version, language, headers.get("user"))


class World:
    """What the origin knows of one schedule."""

    def __init__(self, name, site, clock):
        self.name, self.site, self.clock, self.mode = name, site, clock, "up"
        self.is_disturbed = False  # by an event that costs a mesh copies, or its links

    def is_failing(self):
        return self.mode in ("503", "reset")


class Origin:
    """One fleet's. `fetches` and `bytes` are counted by whether the world was disturbed."""

    def __init__(self, lab, fleet_name, pages):
        self.fleet_name, self.pages, self.host = fleet_name, pages, lab.new_host()
        self.fetches, self.bytes = collections.Counter(), collections.Counter()

    async def listen(self):
        self.servers = [await asyncio.start_server(serve, self.host, 0, backlog=1024)
                        for serve in (self._serve_http, self._serve_fastcgi)]
        self.port, self.fastcgi_port = (s.sockets[0].getsockname()[1] for s in self.servers)
        self.url = f"http://{self.host}:{self.port}"

    async def _respond(self, method, path, headers):
        if path not in self.pages:
            return 200, {"Cache-Control": "no-store"}, headers.get("user", "").encode()
        page = self.pages[path]
        world, gate = page.world, page.gate
        page.asked[self.fleet_name] += 1
        if world.mode == "reset":
            raise ConnectionResetError
        if world.mode == "503":
            return 503, {}, b"down"
        if method != "GET":
            return 200, {}, b"written"
        status, fields, body = page.respond(headers)
        fields["Date"] = email.utils.formatdate(usegmt=True)
        self.fetches[world.is_disturbed] += 1
        self.bytes[world.is_disturbed] += len(body)
        if gate:
            await gate.wait()
        elif world.mode == "slow":
            await asyncio.sleep(SLOW_S)
        return status, fields, body

    async def _serve_http(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            (method, path, _), headers = await read_head(reader)
            status, fields, body = await self._respond(method, path, headers)
            if status != 304:
                fields["Content-Length"] = len(body)
            writer.write(head(f"HTTP/1.1 {status} X", fields | {"Connection": "close"}) + body)

    async def _serve_fastcgi(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            headers = await read_fastcgi(reader)
            status, fields, body = await self._respond(headers["request-method"],
                                                       headers["request-uri"], headers)
            writer.write(fastcgi_records(head(f"Status: {status}", fields) + body))
