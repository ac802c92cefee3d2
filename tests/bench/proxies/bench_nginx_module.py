"""What the nginx module costs, beside plain nginx and the way by configuration, in one run."""
import pathlib
import re
import socket
import statistics
import time

from bench_proxies import OBJECT_BYTES, OBJECTS, SCRIPT, burst, measure_in_turn, miss_us
from lab.core import Lab, wait_until
from lab.mesh import PolicyOrigin, learn
from lab.nginx import Nginx
from lab.nginx.module import ModuleNginx, start_module_mesh
from lab.nginx.sites import SitesOrigin
from rig import Targets, scaled

TURNS, MISSES, DOWNLOADS = scaled(45), scaled(2000), scaled(12)
LARGE_BYTES = 100_000_000


def module_pair(lab, prefix, origin, *flags, **options):
    return start_module_mesh([ModuleNginx(lab, prefix + name, *flags, origin=origin, timeouts="",
                                          **options) for name in "AB"])


def compare_misses(lab, origin, plain, module, targets):
    configured, _ = start_module_mesh([Nginx(lab, "configured" + n, origin=origin) for n in "AB"])
    leasing, _ = module_pair(lab, "leasing", origin, "--collapse", 5)
    times = {node: [] for node in (plain, configured, module, leasing)}
    for turn in range(MISSES):
        for node in sorted(times, key=lambda each: hash((each.name, turn))):
            times[node].append(miss_us(node, origin, f"/{node.name}/{turn}"))
    assert origin.total() == 4 * MISSES and module.peerd.status()["lookups"] >= 0.99 * MISSES
    added = {node: statistics.median(us) - statistics.median(times[plain])
             for node, us in times.items()}
    targets.note("A miss on plain nginx", statistics.median(times[plain]), "us")
    targets.note("Added by configuration", added[configured], "us")
    targets.note("Added by the module", added[module], "us")
    targets.note("Added by the module with leases", added[leasing], "us")
    targets.at_most("Added by the module, divided by that of configuration",
                    added[module] / added[configured], 0.5)


def median_with_range(title, ratios):
    return f"{title} ({min(ratios):.2f} to {max(ratios):.2f})", statistics.median(ratios)


def compare_hits(lab, origin, plain, module, targets):
    """A second plain nginx shows the machine's noise."""
    again = ModuleNginx(lab, "again", origin=origin, peering=False).start()
    nodes = [plain, module, again]
    for node in nodes:
        origin.cost(node, [f"/hot/{i + 1}" for i in range(OBJECTS)])
    script = lab.dir / "hits.lua"
    script.write_text(SCRIPT.format(objects=OBJECTS, host=origin.url[7:], prefix=""))
    fetches = origin.total()
    bursts = measure_in_turn(lambda node, turn: burst(node, script), nodes, TURNS)
    assert origin.total() == fetches, "some of the requests were not hits"
    hits = {node: sum(b.hits for b in bursts[node]) for node in nodes}
    wait_until(lambda: module.peerd.status()["requests"] >= 0.9 * hits[module],
               "peerd to hear of the hits")
    for node, title in (plain, "on plain nginx"), (module, "with the module, peerd's included"):
        targets.note(f"CPU time of a hit {title}",
                     sum(b.cpu_ns for b in bursts[node]) / hits[node] / 1000, "us")
    ratios = {node: [b.per_s / a.per_s for a, b in zip(bursts[plain], bursts[node])]
              for node in (module, again)}
    targets.at_least(*median_with_range("Hits a second, divided by plain nginx's", ratios[module]),
                     0.97)
    targets.note(*median_with_range("The same for a second plain nginx", ratios[again]))


def download_s(node, origin, path):
    room, total = bytearray(1 << 20), 0
    started = time.perf_counter()
    with socket.create_connection((node.host, node.port)) as link:
        link.sendall(f"GET {path} HTTP/1.0\r\nHost: {origin.url[7:]}\r\n\r\n".encode())
        while count := link.recv_into(room):
            total += count
    assert total > int(re.search(r"size=(\d+)", path)[1]), f"{node.name} sent {total} bytes"
    return time.perf_counter() - started


def peak_bytes(node):
    """Of its largest process."""
    pid = node.process.pid
    children = pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return max(1024 * int(re.search(r"VmHWM:\s*(\d+)", pathlib.Path(f"/proc/{child}/status")
                                    .read_text())[1]) for child in children)


def start_control(lab, name, origin, holder, cache_line):
    """A plain nginx that passes every request to the holder's siblings' port."""
    return ModuleNginx(lab, name, origin=origin, peering=False, cache_mb=300, site=f"""
        proxy_set_header Host $http_host;
        location / {{ {cache_line} proxy_pass http://{holder.host}:{holder.sibling_port}; }}
        """).start()


def compare_downloads(lab, targets):
    """The module stores its copy. The control that stores too shows what that alone costs."""
    origin = SitesOrigin(lab)
    holder, asker = module_pair(lab, "large", origin, cache_mb=300)
    passing = start_control(lab, "passing", origin, holder, "proxy_cache off;")
    storing = start_control(lab, "storing", origin, holder, "")
    before = peak_bytes(asker)

    def download(node, turn):
        path = f"/{turn}?size={LARGE_BYTES}&cc=max-age=600"
        if origin.total() == turn:
            download_s(holder, origin, path)
            learn(holder, asker, [origin.url + path])
        return download_s(node, origin, path)
    seconds = measure_in_turn(download, [asker, passing, storing], DOWNLOADS)
    assert origin.total() == DOWNLOADS and storing.files() and not passing.files()
    ratios = {node: [theirs / ours for theirs, ours in zip(seconds[node], seconds[asker])]
              for node in (passing, storing)}
    targets.at_least(*median_with_range("100 MB from a sibling: speed, divided by proxy_pass's",
                                        ratios[passing]), 0.8)
    targets.note(*median_with_range("The same, if proxy_pass stores it too", ratios[storing]))
    targets.at_most("The worker's peak memory grew by", (peak_bytes(asker) - before) / 1e6, 5, "MB",
                    any_size=True)


def main():
    targets = Targets()
    with Lab() as lab:
        origin = PolicyOrigin(lab, body_bytes=OBJECT_BYTES)
        plain = ModuleNginx(lab, "plain", origin=origin, peering=False).start()
        module, _ = module_pair(lab, "module", origin)
        compare_misses(lab, origin, plain, module, targets)
        compare_hits(lab, origin, plain, module, targets)
    with Lab() as lab:
        compare_downloads(lab, targets)
    targets.exit()


if __name__ == "__main__":
    main()
