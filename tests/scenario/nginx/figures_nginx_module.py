"""The nginx module under faults beside an unpeered nginx, and on a real game install."""
import concurrent.futures
import lzma
import os
import re

from lab.core import LabTest, shared
from lab.differential import Differential, send
from lab.nginx.module import ModuleNginx, ModuleProxy, start_module_mesh
from lab.nginx.sites import KINDS, MIB, SitesOrigin, content
from lab.varied import Request

SEED = int(os.environ.get("CABDIGEST_SEED", 1))
INSTALL_MIB = int(os.environ.get("CABDIGEST_INSTALL_MIB", 300))


class SameAsUnpeered(LabTest):
    def test_with_several_workers_and_leases(self):
        test = Differential(self.lab, ModuleProxy("--collapse", 2), seed=SEED)
        found = test.run()
        print(f"# {self.id()}, seed {SEED}: {dict(test.counts)}")
        self.assertFalse(len(found), "\n".join(["these differ:", *found[:40]]))
        self.assertGreater(test.counts["shared"], 2 * test.counts["rounds"], "too little is shared")


def read_install():
    """The log's first requests, up to INSTALL_MIB of slices, and a size for each path."""
    requests, sizes, slices = [], {}, set()
    with lzma.open(shared("traces/lancache-wow.log.xz"), "rt") as log:
        for line in log:
            match = re.search(r'"GET (\S+) [^"]*" 20[06] (\d+) .*"(?:bytes=(\d+)-(\d+)|-)"$', line)
            if not match:
                continue
            path, is_range = match[1], match[3] is not None
            part = range(int(match[3]), int(match[4]) + 1) if is_range else range(int(match[2]))
            slices |= {(path, i) for i in range(part.start // MIB, -(-part.stop // MIB))}
            if len(slices) > INSTALL_MIB:
                break
            requests.append((path, part, is_range))
            sizes[path] = max(sizes.get(path, 1), part.stop)
    return requests, sizes


class GameInstall(LabTest):
    def play(self, node, requests):
        """Returns the bytes that the origin sent."""
        def ask(path, part, is_range):
            headers = (("Range", f"bytes={part.start}-{part.stop - 1}"),) if is_range else ()
            answer = send(node, "http://cdn.example" + path, Request(headers), False)
            self.assertTrue(answer.body[:len(part)] == content(f"{path} b'' None None", part), path)
        before = self.origin.sent_bytes
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(ask, *zip(*requests)))
        return self.origin.sent_bytes - before

    def test_a_second_node_takes_it_from_the_first(self):
        kind, self.origin = KINDS["game mirror"], SitesOrigin(self.lab)
        requests, self.origin.sizes = read_install()
        nodes = start_module_mesh([
            ModuleNginx(self.lab, name, "--collapse", 5, origin=self.origin, workers=2, timeouts="",
                        site=kind.site, http_lines=kind.http_lines, cache_mb=2 * INSTALL_MIB)
            for name in "AB"])
        first, second = (self.play(node, requests) for node in nodes)
        served = sum(len(part) for _, part, _ in requests)
        print(f"# {len(requests)} requests for {served} bytes; from the origin: {first} bytes on "
              f"the first node, {second} on the second")
        self.assertGreater(first, 0)
        self.assertLessEqual(second, 0.02 * served)
