"""One mesh of a Squid, an nginx and a Varnish, in front of one origin."""
import itertools

from lab.mesh import PolicyOrigin, claim, learn
from lab.nginx import Nginx
from lab.squid import Squid, start_mesh
from lab.varnish import Varnish

GENEROUS = ("--budget", 200, "--idle-rate", 4000)
EACH = 10


class MixedMesh:
    def __init__(self, lab, with_varnish=True, wait=True):
        self.origin = PolicyOrigin(lab)
        self.nodes = [Squid(lab, "squid", *GENEROUS, "--squid-icp-timeout", 500),
                      Nginx(lab, "nginx", *GENEROUS, origin=self.origin)]
        if with_varnish:
            self.nodes.append(Varnish(lab, "varnish", self.origin, *GENEROUS))
        start_mesh(self.nodes, wait)
        self.pairs = list(itertools.permutations(self.nodes, 2))

    def urls(self, paths):
        return [self.origin.url + path for path in paths]

    def others(self, node):
        return [other for other in self.nodes if other is not node]

    def learn(self, holder, asker, paths):
        learn(holder, asker, self.urls(paths))

    def warm(self, holder, asker, topic, count=EACH):
        paths = [f"/{topic}/{holder.name}/{asker.name}/{i}?q=a%20b" for i in range(count)]
        self.origin.cost(holder, paths)
        self.learn(holder, asker, paths)
        return paths

    def claim(self, holder, asker, paths):
        claim(holder, asker, self.urls(paths))
        return paths
