"""Whatever a location's directives, no worker dies and each response is plain nginx's."""
import concurrent.futures
import os
import random
import re
import time

from lab.core import LabTest, free_port
from lab.differential import SEED, differences, send
from lab.network import isolate
from lab.nginx import configs
from lab.nginx.module import ModuleNginx, start_module_mesh
from lab.nginx.sites import SitesOrigin
from lab.recommended import as_set_up

LOCATIONS = int(os.environ.get("CABDIGEST_LOCATIONS", 40))

setUpModule = isolate


def ask(node, url, request):
    answer = send(node, url, request, False)
    answer.headers.pop("date", None)
    if boundary := re.search(r"boundary=(\d+)", str(answer.headers.get("content-type"))):
        answer.body = answer.body.replace(boundary[1].encode(), b"")
        answer.headers["content-type"] = ["multipart/byteranges"]
    return answer


class AnyConfiguration(LabTest):
    def start(self, locations):
        origin = SitesOrigin(self.lab)
        closed = f"{origin.host}:{free_port(origin.host)}"
        site = configs.SERVER + "".join(f"location /{i}/ {{ {lines} }}\n"
                                        for i, (lines, _) in enumerate(locations))

        def node(name, **options):
            return ModuleNginx(self.lab, name, origin=origin, site=site.replace("CLOSED", closed),
                               http_lines=configs.HTTP, **options)
        self.one, self.unpeered = (node(name, peering=False).start() for name in ("one", "lone"))
        self.a, self.b = start_module_mesh([as_set_up(node(name, workers=2)) for name in "AB"])
        for each in (self.one, self.unpeered, self.a, self.b):  # many locations lead to these
            for path in ("page", "part"):
                each.get(f"http://site.example/cached/{path}")

    def play(self, case):
        """The first request goes to A, and the other twice to B. Returns what differs."""
        lines, url, first, then, controls = case
        found = []
        for node, request in ((self.a, first), (self.b, then), (self.b, then)):
            expected = controls.setdefault(request, [])
            expected += [ask(plain, url, request)
                         for plain in (self.one, self.unpeered)[:1 + (node is self.b)]]
            found += [f"{node.name}: {each}, for {url} after {first} and {then} in {{ {lines} }}"
                      for each in differences(ask(node, url, request), expected)]
        return found

    def test_seeded_locations(self):
        locations = configs.draw(random.Random(SEED), LOCATIONS)
        self.start(locations)
        cases = [(lines, f"http://site.example/{i}/{j}?{query}", first, then, {})
                 for i, (lines, each) in enumerate(locations)
                 for j, (query, first, then) in enumerate(each)]
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            found = sum(pool.map(self.play, cases), [])
            time.sleep(2)  # until the short lifetimes have ended
            found += sum(pool.map(self.play, (c for c in cases if "max-age=1" in c[1])), [])
        shared = self.b.feed_status()["requests"]["fetched"]
        print(f"# seed {SEED}: {len(cases)} cases in {len(locations)} locations, {shared} copies")
        self.assertFalse(len(found), "\n".join([f"with CABDIGEST_SEED={SEED}:", *found[:20]]))
        self.assertGreater(shared, len(cases) / 3, "too little is shared")
