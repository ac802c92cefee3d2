"""
Sends the same requests to a peered proxy and to an unpeered one, while siblings fail.

A sibling's copy is a miss here and a hit there, so the control answers each request both ways. The
mesh must give the status and body of one of those answers, and each header as in one that has them.

Some answers to a miss depend on whether the origin's body has ended when the proxy sends the
headers. So a miss that went to the origin may also be as the control's is before the body's end.
"""
import collections
import concurrent.futures
import contextlib
import dataclasses
import http.client
import itertools
import os
import random
import threading
import time

from lab.core import LabTest
from lab.mesh import claim, learn
from lab.squid import start_mesh
from lab.varied import GET, VariedOrigin, draw_cases

HOP_BY_HOP = {"connection", "keep-alive", "proxy-connection", "transfer-encoding"}
PAUSE_S = 1.5  # longer than any proxy's default wait for a sibling
CLIENTS = 4
SEED = int(os.environ.get("CABDIGEST_SEED", 1))
LEASES = ("--collapse", 2, "--keep", "hot", "--purge-siblings")


@dataclasses.dataclass
class Answer:
    status: object  # a number, or the error that came in its place
    headers: dict  # the items of each, by its name in lower case
    body: bytes = b""
    is_cut: bool = False  # and the client can tell


def send(node, url, request, is_forward, on_headers=lambda: None):
    host, path = url[len("http://"):].split("/", 1)
    with contextlib.closing(http.client.HTTPConnection(
            node.host, node.port, timeout=60, source_address=("127.0.0.1", 0))) as link:
        try:
            link.request(request.method, url if is_forward else "/" + path, request.body,
                         {"Host": host, **dict(request.headers)})
            response = link.getresponse()
        except (OSError, http.client.HTTPException) as error:
            return Answer(repr(error), {})
        on_headers()
        answer = Answer(response.status, collections.defaultdict(list))
        for name, value in response.getheaders():
            answer.headers[name.lower()] += [item.strip() for item in value.split(",")]
        try:
            answer.body = response.read()
        except http.client.IncompleteRead as error:
            answer.body, answer.is_cut = error.partial, True
        except OSError:
            answer.is_cut = True
        return answer


def differences(answer, controls):
    alike = [control for control in controls if control.status == answer.status]
    if not alike:
        return [f"status {answer.status}, not {sorted({str(c.status) for c in controls})}"]
    if answer.is_cut and not any(control.is_cut for control in alike):
        return [f"cut after {len(answer.body)} of {len(alike[0].body)} bytes"]
    # Varnish 7.7 itself cuts its answer to a range of an empty object.
    alike = [c for c in alike if (c.body, c.is_cut) == (answer.body, answer.is_cut)]
    if not alike:
        return [f"another body, of {len(answer.body)} bytes"]
    names = {name for each in (answer, *alike) for name in each.headers}
    return [f"{name}: {answer.headers.get(name)}, not {alike[0].headers.get(name)}"
            for name in sorted(names)
            if all(answer.headers.get(name) != control.headers.get(name) for control in alike)]


class Differential:
    """A node of `proxy` that clients ask, two `siblings` that fail, and an unpeered control."""

    # Each begins while requests are under way, and ends before the next round.
    FAULTS = ("none", "reload", "restart", "pause", "kill", "reload_asker",
              "reload_peerd", "restart_peerd", "pause_peerd", "kill_peerd")

    def __init__(self, lab, proxy, siblings=None, seed=1):
        self.rng, self.origin, self.started = random.Random(seed), VariedOrigin(lab), time.time()
        self.control = proxy.make(lab, "control", self.origin, peering=False).start()
        self.proxies = {self.control: proxy}
        for name, each in zip(("asker", "east", "west"), (proxy, *(siblings or (proxy, proxy)))):
            self.proxies[each.make(lab, name, self.origin, peering=True)] = each
        _, self.asker, *self.siblings = self.proxies
        start_mesh([self.asker, *self.siblings])
        self.found = collections.defaultdict(list)  # the requests that showed each difference
        self.counts = collections.Counter()
        self.serials = itertools.count()

    def ask(self, node, case, request, **options):
        """The answer, without what differs between any two responses of one proxy."""
        proxy = self.proxies[node]
        answer = send(node, self.origin.url + case.path, request, proxy.is_forward, **options)
        framing = set() if request.method == "HEAD" else {"content-length"}
        headers = {name: proxy.without_own(node, name, items)
                   for name, items in answer.headers.items() if name not in HOP_BY_HOP | framing}
        answer.headers = {name: items for name, items in headers.items() if items}
        if "date" in answer.headers:
            answer.headers["date"] = ["any"]
        least = int(dict(case.resource.headers).get("Age", 0))
        ages = range(least, least + int(time.time() - self.started) + 4)  # each hop rounds up
        if answer.headers.get("age") in [[str(age)] for age in ages]:
            answer.headers["age"] = [f"{least}, plus the time in caches"]
        return answer

    def ask_streamed(self, case, request):
        """The control's answer to a miss whose body ends only when the client has the headers."""
        unseen = dataclasses.replace(case, path=f"{case.path}&again={next(self.serials)}")
        self.origin.holds[unseen.path] = release = threading.Event()
        return self.ask(self.control, unseen, request, on_headers=release.set)

    def expect(self, case):
        """The control's answers to the case's request, and to a plain GET, as misses and hits."""
        answers = {}
        for i, request in enumerate(dict.fromkeys((case.request, GET))):
            unseen = dataclasses.replace(case, path=case.path + i * "&again")
            miss = self.ask(self.control, unseen, request)
            self.ask(self.control, case, case.warming)
            answers[request] = [miss, self.ask(self.control, case, request)]
        return answers

    def warm(self, holder, cases, pool):
        """A digest may say yes to anything, so the holder also claims what it cannot share."""
        list(pool.map(lambda case: self.ask(holder, case, case.warming), cases))
        for make_known, shareable in ((learn, True), (claim, False)):
            urls = [self.origin.url + case.path for case in cases
                    if (case.resource.shareable and case.warming == GET) == shareable]
            if urls:
                make_known(holder, self.asker, urls)

    def compare(self, fault, case, expected):
        """Asks, then asks for what that has left in the cache. Returns counts."""
        counts = collections.Counter()
        before = self.origin.fetches[case.path]
        for request in (case.request, GET):
            fetches = self.origin.fetches[case.path]
            answer = self.ask(self.asker, case, request)
            counts["compared"] += 1
            if self.is_stated_limit(fault, case, answer, expected[request]):
                counts["cut by a sibling's death"] += 1
                continue
            controls = expected[request]
            if self.origin.fetches[case.path] > fetches and differences(answer, controls):
                counts["compared with a streamed miss"] += 1
                controls = [*controls, self.ask_streamed(case, request)]
            for what in differences(answer, controls):
                self.found[what].append(
                    f"{request.method} {case.path} {dict(request.headers)}, round of {fault}")
        counts["shared"] += self.origin.fetches[case.path] == before
        return counts

    def is_stated_limit(self, fault, case, answer, controls):
        """A sibling that dies while its response is streamed cuts it, as an origin would."""
        return (fault in ("kill", "restart") and answer.is_cut
                and case.size >= self.proxies[self.asker].streams_from_bytes
                and any(c.status == answer.status and c.body.startswith(answer.body)
                        for c in controls))

    def play_round(self, fault):
        self.counts["rounds"] += 1
        cases = draw_cases(self.rng, self.counts["rounds"])
        victim, other = self.rng.sample(self.siblings, 2)
        first = self.rng.randrange(CLIENTS, len(cases) // 2)
        with concurrent.futures.ThreadPoolExecutor(CLIENTS) as pool:
            expected = list(pool.map(self.expect, cases))
            held = len(cases) * 3 // 4
            self.warm(victim, cases[:held], pool)
            self.warm(other, cases[held:], pool)
            claim(other, self.asker, [self.origin.url + case.path for case in cases[:held:4]])

            def begin(part):
                return [pool.submit(self.compare, fault, *pair)
                        for pair in list(zip(cases, expected))[part]]
            results = begin(slice(first))
            if fault == "reload_asker":  # between requests, or it would fail some by itself
                concurrent.futures.wait(results)
                self.proxies[self.asker].reload(self.asker)
            results += begin(slice(first, None))
            results[first - 1].result()
            with self.failing(victim, fault):
                self.counts += sum((result.result() for result in results), collections.Counter())
        if self.asker.process.child.poll() is not None:
            logs = "".join(log.read_text(errors="replace")[-2000:]
                           for log in (self.asker.process.log, *self.asker.dir.glob("cache.log")))
            raise AssertionError(f"the proxy died in the round of {fault}:\n{logs}")
        self.asker.peerd.wait_for_siblings()

    @contextlib.contextmanager
    def failing(self, node, fault):
        proxy, peerd = self.proxies[node], node.peerd
        if fault == "reload":
            proxy.reload(node)
        elif fault == "restart":
            proxy.stop(node)
            node.start()
        elif fault == "kill":
            proxy.kill(node)
        elif fault == "reload_peerd":
            peerd.ctl("reload")
        elif fault == "restart_peerd":
            peerd.stop()
            peerd.start()
        elif fault == "kill_peerd":
            peerd.kill()
        elif fault in ("pause", "pause_peerd"):
            process = node.process if fault == "pause" else peerd.process
            process.freeze()
            time.sleep(PAUSE_S)
            process.thaw()
        yield
        if fault == "kill":
            node.start()
        elif fault == "kill_peerd":
            peerd.start()

    def run(self, faults=FAULTS):
        """Plays a round for each fault, in a seeded order. Returns a line for each difference."""
        for fault in self.rng.sample(faults, len(faults)):
            self.play_round(fault)
        return [f"{what}: {len(requests)} times, as in {requests[0]}"
                for what, requests in self.found.items()]


class DifferentialTest(LabTest):
    def check(self, proxy, siblings=None):
        test = Differential(self.lab, proxy, siblings, SEED)
        found = test.run()
        print(f"# {self.id()}, seed {SEED}: {dict(test.counts)}")
        self.assertFalse(len(found), "\n".join(["these differ:", *found[:40]]))
        self.assertGreater(test.counts["shared"], 2 * test.counts["rounds"], "too little is shared")
