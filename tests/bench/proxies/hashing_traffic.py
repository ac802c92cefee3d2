"""The traffic of the benchmarks against hashing, and the clients and the origin that play it."""
import asyncio
import collections
import itertools
import math
import random
import time

from lab.rule.wire import read_body, read_head
from lab.traces import zipf
from rig import scaled

SEED = 1
NODES = 4
CACHE_MB = 8
OBJECTS = 10_000
MEDIAN_BYTES, LARGEST_BYTES = 12_000, 256_000
REQUESTS_PER_S = 250
ORIGIN_TIME_S = 0.1
BURST_URLS, BURST_CLIENTS_A_NODE, BURST_WITHIN_S = 50, 2, 0.05
NEWS_URLS, NEWS_LIFETIME_S = 100, 4
MOST_IN_FLIGHT = 128  # reached only by a machine that cannot keep up
TIMEOUT_S = 60

NOISE = random.Random(SEED).randbytes(LARGEST_BYTES)

Request = collections.namedtuple("Request", "at_s node path")
Phase = collections.namedtuple("Phase", "name nodes requests")


def size_of(path):
    size = random.Random(f"{SEED}{path}").lognormvariate(math.log(MEDIAN_BYTES), 1)
    return min(max(round(size), 100), LARGEST_BYTES)


def body_of(path):
    return path.encode() + NOISE[len(path):size_of(path)]


def phase_of(name, nodes, paths, rng):
    """Each path is asked for at a random time and node."""
    at_s, requests = 0, []
    for path in paths:
        at_s += rng.expovariate(REQUESTS_PER_S)
        requests.append(Request(at_s, rng.choice(nodes), path))
    return Phase(name, nodes, requests)


def phases():
    """Each has the numbers of the nodes that are in service, and requests timed from its start."""
    rng = random.Random(SEED + 1)
    numbers = iter(zipf(scaled(20_000), OBJECTS, SEED))

    def ordinary(name, nodes, count):
        return phase_of(name, nodes, (f"/catalogue/{number}" for number
                                      in itertools.islice(numbers, scaled(count))), rng)

    def news(name, nodes, times):
        paths = [f"/news/{i}" for i in range(scaled(NEWS_URLS))] * times
        return phase_of(name, nodes, rng.sample(paths, len(paths)), rng)

    def burst(nodes):
        clients = list(nodes) * BURST_CLIENTS_A_NODE
        apart_s = len(clients) / REQUESTS_PER_S
        return Phase("burst", nodes, sorted(
            Request(i * apart_s + rng.uniform(0, BURST_WITHIN_S), node, f"/new/{i}")
            for i in range(scaled(BURST_URLS)) for node in clients))

    survivors = range(1, NODES + 1)
    return [ordinary("warm-up", range(NODES), 3000), ordinary("steady", range(NODES), 4000),
            burst(range(NODES)), ordinary("join", range(NODES + 1), 2000),
            ordinary("death", survivors, 2000), news("news", survivors, 2),
            news("outage", survivors, 4)]


def write_logs(folder, played):
    """One log for each node, as digest-replay reads them. Returns their paths."""
    lines = collections.defaultdict(lambda: ["time,url,size\n"])
    start_s = 1_700_000_000
    for phase in played:
        for at_s, node, path in phase.requests:
            lines[folder / f"{node}.csv"].append(f"{start_s + at_s:.3f},{path},{size_of(path)}\n")
        start_s += phase.requests[-1].at_s + 1
    for log, text in lines.items():
        log.write_text("".join(text))
    return sorted(lines)


class SlowOrigin:
    """Answers after ORIGIN_TIME_S, and counts fetches. It runs only while its loop does."""

    def __init__(self, lab, loop):
        self.fetches, self.is_down = 0, False
        server = loop.run_until_complete(
            asyncio.start_server(self._serve, lab.new_host(), 0, backlog=1024))
        lab.callback(server.close)
        self.host, self.port = server.sockets[0].getsockname()
        self.url = f"http://{self.host}:{self.port}"

    async def _serve(self, reader, writer):
        try:
            while True:
                (_, path, version), headers = await read_head(reader)
                if self.is_down:
                    return
                self.fetches += 1
                await asyncio.sleep(ORIGIN_TIME_S)
                body = body_of(path)
                policy = "max-age=86400" if not path.startswith("/news/") else \
                    f"max-age={NEWS_LIFETIME_S}, stale-while-revalidate=600, stale-if-error=600"
                date = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime())
                writer.write(f"HTTP/1.1 200 OK\r\nDate: {date}\r\nContent-Length: {len(body)}\r\n"
                             "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n"
                             f"Cache-Control: public, {policy}\r\n"
                             "Content-Type: application/octet-stream\r\n\r\n".encode() + body)
                if version == "HTTP/1.0" or headers.get("connection") == "close":
                    return
        except (OSError, EOFError, asyncio.CancelledError):
            return
        finally:
            writer.close()


class Clients:
    """Sends each request at its time, whatever became of the earlier ones, and checks the reply."""

    def __init__(self, origin, addresses, is_forward):
        self.addresses = addresses
        self.prefix = origin.url if is_forward else ""
        self.host = f"{origin.host}:{origin.port}"
        self.idle = collections.defaultdict(list)
        self.latencies_ms, self.wrong = [], []

    async def play(self, requests):
        slots = asyncio.Semaphore(MOST_IN_FLIGHT)
        started, tasks = time.monotonic(), []
        for request in requests:
            await asyncio.sleep(started + request.at_s - time.monotonic())
            await slots.acquire()
            tasks.append(asyncio.create_task(self._check(request)))
            tasks[-1].add_done_callback(lambda _: slots.release())
        await asyncio.gather(*tasks)
        for _, writer in itertools.chain(*self.idle.values()):
            writer.close()

    async def _check(self, request):
        sent = time.perf_counter()
        try:
            status, body = await asyncio.wait_for(self._get(request), TIMEOUT_S)
        except (OSError, EOFError, ValueError, asyncio.TimeoutError) as error:
            status, body = repr(error), b""
        self.latencies_ms.append(1000 * (time.perf_counter() - sent))
        if (status, body) != ("200", body_of(request.path)):
            self.wrong.append(f"node {request.node}, {request.path}: {status}, {len(body)} bytes")

    async def _get(self, request):
        idle = self.idle[request.node]
        if idle:
            reader, writer = idle.pop()
        else:
            reader, writer = await asyncio.open_connection(*self.addresses[request.node])
        writer.write(f"GET {self.prefix}{request.path} HTTP/1.1\r\n"
                     f"Host: {self.host}\r\n\r\n".encode())
        words, headers = await read_head(reader)
        body = await read_body(reader, headers)
        if headers.get("connection") == "close":
            writer.close()
        else:
            idle.append((reader, writer))
        return words[1], body
