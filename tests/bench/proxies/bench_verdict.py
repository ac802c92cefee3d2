"""digest-replay's verdict on each published site, beside what a mesh then saves there.

Three unpeered proxies log a site's traffic twice: in the proxy's default format, and in the one
that replay asks for when it declines. A mesh then gets the same traffic. From either log, replay
must come within 10 points of the share of origin fetches that the mesh saved, or decline and say
why. CABDIGEST_BENCH_PROXY=varnish or nginx runs one alone.
"""
import random
import re

from hashing_runs import chosen_proxies, print_table
from lab.core import Lab, shell, system_program, wait_until
from lab.leases import wait_for_members
from lab.network import isolate
from lab.nginx.gateways import PhpFpm
from lab.nginx.module import ModuleNginx
from lab.nginx.sites import KINDS, MIB, Ask, SitesOrigin
from lab.recommended import as_set_up
from lab.squid import start_mesh
from lab.traces import replay, zipf
from lab.varnish.sites import SITES
from rig import Targets

NODES, REQUESTS, OBJECTS, SEED = 3, 1500, 300, 1
CACHE_MB = 256  # holds all of any site
DEFAULT, ADVISED = "default", "advised"
MOST_POINTS = 10

# How a visitor of each nginx site asks for an object.
VISITS = {
    "game mirror": lambda number, rng: Ask(
        f"/depot/{number}?size={3 * MIB // 2 if number % 20 == 19 else 9000}&cc=no-cache"),
    "registry": lambda number, rng: Ask(f"/v2/blobs/{number}?size=9000&redirect=1&cc=private",
                                        {"Authorization": f"Bearer {rng.randrange(9)}"}),
    "package cache": lambda number, rng: rng.choice([
        Ask(f"/index/{number}", {"Accept": rng.choice(["text/html", "application/json"])}),
        Ask(f"/wheel/{number}?status={(200, 200, 200, 301, 404)[number % 5]}")]),
    "tiles": lambda number, rng: Ask(f"/7/{number}/1.png?cc=max-age=600"),
    "social": lambda number, rng: Ask(
        f"/@{number}?cc=public,max-age=180&vary=Accept" if number % 2
        else f"/{number}?cc={'private' if number % 10 == 0 else 'public,max-age=9999'}",
        {"Accept": rng.choice(["text/html", "application/activity+json"])}),
    "wordpress": lambda number, rng: Ask(
        f"/{'missing' if number % 10 == 9 else 'post'}/{number}/",
        {"Cookie": "wordpress_logged_in=alice"} if rng.random() < 0.05 else {}),
}


def advised_formats():
    silent = "".join(f'::1 - - [14/Mar/2025:10:00:00 +0000] "GET /{number} HTTP/1.1" 200 9\n'
                     for number in zipf(REQUESTS, OBJECTS, SEED))
    return replay("-", stdin=silent)["verdict"]["log_formats"]


class NginxSite:
    def __init__(self, lab, name, log_format):
        self.lab, self.kind = lab, KINDS[name]
        self.origin = (PhpFpm if name == "wordpress" else SitesOrigin)(lab)
        self.log_lines = f"log_format advised '{log_format}'; access_log DIR/advised.log advised;"
        rng = random.Random(SEED)
        self.traffic = [VISITS[name](number, rng) for number in zipf(REQUESTS, OBJECTS, SEED)]

    def node(self, name, peering):
        return ModuleNginx(self.lab, name, origin=self.origin, peering=peering, site=self.kind.site,
                           http_lines=self.kind.http_lines + self.log_lines, cache_mb=CACHE_MB)

    def visit(self, node, ask):
        status = node.request(f"http://site.test{ask.path}", ask.headers).status
        assert status < 500, f"{node.name} gave {status} for {ask}"

    def logs(self, node):
        node.hang_up()
        node.process.stop()
        return {DEFAULT: node.dir / "access.log", ADVISED: node.dir / "advised.log"}

    def fetches(self):
        return self.origin.total()


class VarnishSite:
    def __init__(self, lab, name, log_format):
        self.lab, self.site = lab, next(site for site in SITES if site.__name__ == name)(lab)
        self.flags = {DEFAULT: [], ADVISED: ["-c", "-E", "-F", log_format]}
        self.traffic = self.site.traffic(SEED, REQUESTS)

    def node(self, name, peering):
        node = self.site.node(name, peering=peering, cache_mb=CACHE_MB)
        node.parameters.append("vsl_space=20M")
        return node

    def visit(self, node, visit):
        self.site.check(node, visit)

    def logs(self, node):
        node.hang_up()
        wait_until(lambda: node.counter("client_req") >= REQUESTS // NODES, "Varnish's log")
        logs = {kind: node.dir / f"{kind}.log" for kind in self.flags}
        for kind, flags in self.flags.items():
            shell(system_program("varnishncsa"), "-d", "-n", node.dir / "varnish", "-w", logs[kind],
                  *flags)
        return logs

    def fetches(self):
        return self.site.total()


def play(site, nodes):
    """Returns the origin's fetches."""
    before = site.fetches()
    for number, visit in enumerate(site.traffic):
        site.visit(nodes[number % NODES], visit)
    return site.fetches() - before


def replay_as_advised(*words):
    """Runs it again if it declines, and names a field to leave out."""
    report = replay(*words)
    advice = re.search(r"Give (--field) (\S+=-)", " ".join(report["verdict"]["reasons"]))
    return replay(*words, *advice.groups()) if advice else report


def measure(site, log_format):
    """The percentage of origin fetches that the mesh saves, and replay's report on each log."""
    unpeered = [site.node(f"U{i}", False).start() for i in range(NODES)]
    alone = play(site, unpeered)
    logs = [site.logs(node) for node in unpeered]
    mesh = [as_set_up(site.node(f"M{i}", True)) for i in range(NODES)]
    start_mesh(mesh)
    for node in mesh:
        wait_for_members(node.peerd, NODES - 1)
    return 100 * (1 - play(site, mesh) / alone), {
        kind: replay_as_advised(*(paths[kind] for paths in logs), "--spread", "file", "--nodes",
                                NODES, "--capacity", f"{CACHE_MB}MiB", *flags)
        for kind, flags in ((DEFAULT, []), (ADVISED, ["--log-format", log_format]))}


def promised(report):
    """The percentage of origin fetches that the verdict says peering saves, or None."""
    if report["verdict"]["answer"] == "unknown":
        return None
    (row,) = (row for row in report["savings"] if row["alternative"] == "peerd")
    return 100 * row["origin_fetches_saved"]


def main():
    isolate()
    proxies = {"nginx": (NginxSite, VISITS),
               "Varnish": (VarnishSite, [site.__name__ for site in SITES])}
    formats, results = advised_formats(), {}
    for proxy in chosen_proxies(proxies):
        make, names = proxies[proxy]
        log_format = formats[proxy.lower()]
        for name in names:
            with Lab() as lab:
                results[proxy, name] = measure(make(lab, name, log_format), log_format)
    print_table(["Proxy", "Site", "Saved live", "From the default log", "From the advised log"], (
        (*site, f"{live:.0f}%", *("declines" if figure is None else f"{figure:.0f}%"
                                  for figure in map(promised, reports.values())))
        for site, (live, reports) in results.items()))
    print()
    targets = Targets()
    for (_, name), (live, reports) in results.items():
        for kind, report in reports.items():
            if (figure := promised(report)) is not None:
                targets.at_most(f"{name}, {kind} log: replay's error", abs(figure - live),
                                MOST_POINTS, "points", any_size=True)
                continue
            reasons = report["verdict"]["reasons"]
            targets.at_least(f"{name}, {kind} log: reasons for declining", len(reasons), 1,
                             any_size=True)
            print(*(f"  {reason}" for reason in reasons[:1]))
    targets.exit()


if __name__ == "__main__":
    main()
