"""The contenders of bench_hashing.py: each proxy alone, with ICP, with hashing and with peerd.

Every cache collapses its own simultaneous misses, and takes other nodes' requests on its
`sibling_port`.
"""
import functools
import re
import shutil
import time

from hashing_traffic import CACHE_MB
from lab.core import accepts, wait_until
from lab.nginx import Nginx
from lab.nginx.module import ModuleNginx
from lab.proxies import drop_varnish_timeouts
from lab.recommended import as_set_up
from lab.squid import Squid
from lab.varnish import Varnish

ALONE, ICP, HASHING, FRONT = "no peering", "ICP", "hashing", "hashing with a front cache"
OURS, HOT = "cabdigest", "cabdigest, `keep = hot`"
FRONT_MB = CACHE_MB // 4  # out of each node's cache


class Fleet:
    """Nodes that know nothing of each other. A subclass makes them, and may connect them."""

    is_forward = False  # whether clients send absolute URLs
    front_mb = 0

    def __init__(self, lab, origin, count):
        self.lab, self.origin = lab, origin
        self.caches = [self.make(f"n{i}") for i in range(count)]
        self.fronts = self.caches  # where each node's clients connect
        self.members = []

    def make(self, name):
        raise NotImplementedError

    def configure(self, cache):
        """Writes the members into a node's configuration."""

    def start(self, cache):
        cache.start()

    def reload(self, cache):
        """Puts the new configuration in use, and keeps what is cached."""

    def wait_until_ready(self):
        """Until the nodes have found each other."""

    def kill(self, cache):
        cache.process.kill()

    def others(self, cache):
        return [member for member in self.members if member is not cache]

    def set_members(self, numbers):
        """New nodes start, and the rest are told of them. Nobody is told of a node that dies."""
        old, self.members = self.members, [self.caches[number] for number in numbers]
        for cache in old:
            if cache not in self.members:
                self.kill(cache)
        new = [cache for cache in self.members if cache not in old]
        if not new:
            return
        for cache in new:
            self.configure(cache)
            self.start(cache)
        for cache in old:
            self.configure(cache)
            self.reload(cache)
        self.wait_until_ready()

    def replace(self, cache):
        """A node comes back under its name, with nothing on its disk."""
        self.kill(cache)
        wait_until(lambda: not accepts((cache.host, cache.port)), "the port to close")
        for folder in "cache", "front", "state":
            shutil.rmtree(cache.dir / folder, ignore_errors=True)
        self.start(cache)
        self.wait_until_ready()

    def statuses(self):
        return []


class WithPeerd(Fleet):
    """Comes before a proxy's fleet among the bases of a class."""

    def __init__(self, lab, origin, count, **changes):
        super().__init__(lab, origin, count)
        for cache in self.caches:
            as_set_up(cache, **changes)

    def configure(self, cache):
        (cache.dir / "siblings.conf").write_text(
            "".join(f"sibling = {other.sibling_spec()}\n" for other in self.others(cache)))

    def start(self, cache):
        cache.peerd.start("-c", cache.dir / "siblings.conf")
        cache.start()

    def reload(self, cache):
        cache.peerd.ctl("reload")

    def wait_until_ready(self):
        for cache in self.members:
            cache.peerd.wait_for_siblings()
            wait_until(lambda: cache.peerd.status()["lease_members"] == len(self.members) - 1,
                       f"the members of {cache.name}")

    def kill(self, cache):
        cache.peerd.kill()
        super().kill(cache)

    def statuses(self):
        return [cache.peerd.status() for cache in self.members]


SQUID_SITE = "collapsed_forwarding on\ncache_mem 2 MB\nrefresh_pattern . 0 20% 4320\n"

# After a reconfigure, Squid garbles requests on its idle connections to peers. So those time out
# first, at the cost of a few handshakes. Without the minimum_direct lines, it would skip its peers
# for an origin as near as this one.
SQUID_IDLE_S = 3
SQUID_PEERS = f"""\
server_idle_pconn_timeout {SQUID_IDLE_S} seconds
minimum_direct_rtt 0
minimum_direct_hops 0
"""

SQUID_PEER_PORT = """\
http_port {cache.host}:{cache.sibling_port}
acl nodes src 127.0.0.0/8
http_access allow nodes
"""


class Squids(Fleet):
    is_forward = True

    def make(self, name):
        return Squid(self.lab, name, cache_mb=CACHE_MB - self.front_mb, extra=SQUID_SITE)

    def kill(self, cache):
        cache.kill()


class StockPeers(Squids):
    """Squids whose cache_peer lines are in a file of their own."""

    def make(self, name):
        cache = super().make(name)
        cache.config = SQUID_PEER_PORT.format(cache=cache) + cache.config
        return cache

    def write_peers(self, squid, lines):
        path = squid.dir / "peers.conf"
        if not path.exists():
            squid.config += f"include {path}\n"
        path.write_text(SQUID_PEERS + "".join(line + "\n" for line in lines))
        path.chmod(0o644)

    def set_members(self, numbers):
        if 0 < len(self.members) < len(numbers):
            time.sleep(SQUID_IDLE_S + 1)
        super().set_members(numbers)


class IcpSquids(StockPeers):
    def configure(self, cache):
        """It waits as long for replies as under peerd. Squid's own choice here would be 5 ms."""
        own = [f"icp_port {cache.icp_port}", "icp_access allow nodes", "icp_query_timeout 50"]
        self.write_peers(cache, own + [
            f"cache_peer {other.host} sibling {other.sibling_port} {other.icp_port} proxy-only "
            "no-digest no-netdb-exchange" for other in self.others(cache)])

    def reload(self, cache):
        cache.reconfigure()

    def wait_until_ready(self):
        for cache in self.members:
            cache.probe_peers(len(self.members) - 1)


class CarpSquids(StockPeers):
    """Each node has a front Squid that stores nothing, and whose parents are all the caches."""

    def __init__(self, lab, origin, count):
        super().__init__(lab, origin, count)
        self.fronts = [self.make_front(f"{cache.name}front") for cache in self.caches]
        self.front_of = dict(zip(self.caches, self.fronts))

    def make_front(self, name):
        return Squid(self.lab, name, store="memory", cache_mb=0,
                     extra="cache deny all\nnever_direct allow all\n")

    def configure(self, cache):
        self.write_peers(self.front_of[cache], [
            f"cache_peer {parent.host} parent {parent.sibling_port} 0 carp name={parent.name} "
            f"no-query no-digest no-netdb-exchange {'proxy-only' * (parent is cache)}"
            for parent in self.members])

    def reload(self, cache):
        self.front_of[cache].reconfigure()

    def wait_until_ready(self):
        """A front starts last, or it would take the parents that are not up yet for dead."""
        for cache in self.members:
            if not self.front_of[cache].process:
                self.front_of[cache].start()
        for cache in self.members:
            self.front_of[cache].probe_peers(len(self.members))

    def kill(self, cache):
        self.front_of[cache].kill()
        cache.kill()


class FrontCacheSquids(CarpSquids):
    front_mb = FRONT_MB

    def make_front(self, name):
        return Squid(self.lab, name, store="memory", cache_mb=FRONT_MB,
                     extra=SQUID_SITE + "never_direct allow all\n")


class PeerdSquids(WithPeerd, Squids):
    def reload(self, cache):
        super().reload(cache)
        cache.configure()
        cache.reconfigure()

    def wait_until_ready(self):
        super().wait_until_ready()
        for cache in self.members:
            cache.probe_peers(len(self.members) - 1)


class Varnishes(Fleet):
    def make(self, name):
        return Varnish(self.lab, name, self.origin, cache_mb=CACHE_MB, peering=False)


# A node passes a request to its owner, or serves it if that is itself. Until the probes have found
# an owner dead, a request that fails there is restarted at the next one.
SHARD_VCL = """
import directors;
probe alive {{ .url = "/alive"; .interval = 1s; .window = 3; .threshold = 2; .initial = 2; }}
{backends}
sub vcl_init {{
    new ring = directors.shard();
    {additions}
    ring.reconfigure();
}}
sub vcl_recv {{
    if (req.url == "/alive") {{ return (synth(200)); }}
    if (local.socket != "peerd") {{
        set req.backend_hint = ring.backend(by=URL, alt=req.restarts, healthy=CHOSEN);
        if (req.backend_hint != {own}) {{ return ({to_owner}); }}
    }}
    set req.backend_hint = origin;
}}
sub vcl_deliver {{
    if (resp.status == 503 && local.socket != "peerd" && req.restarts == 0) {{ return (restart); }}
}}
sub vcl_synth {{ if (req.url == "/alive") {{ return (deliver); }} }}
"""


# What comes from another node goes to a store of its own.
FRONT_VCL = """
sub vcl_backend_response {
    if (bereq.backend == origin) { set beresp.storage = storage.s0; }
    else { set beresp.storage = storage.front; }
}
sub vcl_backend_error { return (abandon); }
sub vcl_synth {
    if (resp.status == 503 && local.socket != "peerd" && req.restarts == 0) { return (restart); }
}
"""


class ShardVarnishes(Varnishes):
    def configure(self, cache):
        backends = (f'backend {member.name} {{ .host = "{member.host}"; '
                    f'.port = "{member.sibling_port}"; '
                    f'{"" if member is cache else ".probe = alive;"} }}' for member in self.members)
        additions = (f"ring.add_backend({member.name});" for member in self.members)
        cache.vcl = SHARD_VCL.format(backends="\n".join(backends), additions=" ".join(additions),
                                     own=cache.name, to_owner="hash" if self.front_mb else "pass")
        cache.vcl += FRONT_VCL if self.front_mb else ""

    def reload(self, cache):
        cache.reload()
        cache.admin("vcl.discard", "boot")  # or its probes would go on

    def wait_until_ready(self):
        for cache in self.members:
            wait_until(lambda: cache.admin("backend.list").count("3/3") == len(self.members) - 1,
                       f"the probes of {cache.name}")


class TwoStoreVarnish(Varnish):
    def command(self, *flags):
        return super().command(*flags, "-s", f"front=malloc,{FRONT_MB}m")


class FrontCacheVarnishes(ShardVarnishes):
    front_mb = FRONT_MB

    def make(self, name):
        return TwoStoreVarnish(self.lab, name, self.origin, cache_mb=CACHE_MB - FRONT_MB,
                               peering=False)


class PeerdVarnishes(WithPeerd, Varnishes):
    def make(self, name):
        cache = Varnish(self.lab, name, self.origin, cache_mb=CACHE_MB)
        return drop_varnish_timeouts(cache)


NGINX_SITE = "proxy_cache_lock on;"

NGINX_FRONT = """\
upstream ring {{
    hash $request_uri consistent;
    {servers}
    keepalive 32;
}}
server {{
    listen {cache.host}:{cache.port};
    location / {{
        proxy_pass http://ring;
        proxy_bind {cache.host};
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header Host $http_host;
        {front_cache}
    }}
}}
"""

NGINX_FRONT_ZONE = """\
proxy_cache_path {cache.dir}/front keys_zone=front:1m max_size={size_mb}m;
map $upstream_addr $is_own {{ default 0; {cache.host}:{cache.sibling_port} 1; }}
"""

# It has no lock: the owner's collapses the misses, and a wait for one takes 500 ms.
NGINX_FRONT_CACHE = "proxy_cache front; proxy_no_cache $is_own;"


class Nginxes(Fleet):
    def make(self, name, http_lines=""):
        return Nginx(self.lab, name, origin=self.origin, cache_mb=CACHE_MB - self.front_mb,
                     peering=False, server_lines=NGINX_SITE, http_lines=http_lines)


class TwoTierNginxes(Nginxes):
    """Each nginx has a front server that stores nothing, and the caching one behind it."""

    def make(self, name):
        cache = super().make(name, http_lines="include front.conf;")
        cache.config = cache.config.replace(f"listen {cache.host}:{cache.port};",
                                            f"listen {cache.host}:{cache.sibling_port};")
        return cache

    def configure(self, cache):
        servers = (f"server {member.host}:{member.sibling_port};" for member in self.members)
        zone = NGINX_FRONT_ZONE.format(cache=cache, size_mb=self.front_mb) if self.front_mb else ""
        (cache.dir / "front.conf").write_text(zone + NGINX_FRONT.format(
            servers=" ".join(servers), cache=cache, front_cache=NGINX_FRONT_CACHE if zone else ""))

    def reload(self, cache):
        cache.reload()


class FrontCacheNginxes(TwoTierNginxes):
    front_mb = FRONT_MB


class FullModuleNginx(ModuleNginx):
    def read(self, name):
        """Without an alert that stock nginx gives too, when it evicts from a busy cache."""
        return re.sub(r".*ignore long locked inactive cache entry.*\n", "", super().read(name))


class ModuleNginxes(WithPeerd, Fleet):
    def make(self, name):
        return FullModuleNginx(self.lab, name, origin=self.origin, cache_mb=CACHE_MB,
                               lines=NGINX_SITE, timeouts="")


def with_each_keep_rule(mesh):
    return {OURS: mesh, HOT: functools.partial(mesh, keep="hot")}


FLEETS = {
    "nginx": {**with_each_keep_rule(ModuleNginxes), HASHING: TwoTierNginxes,
              FRONT: FrontCacheNginxes, ALONE: Nginxes},
    "Varnish": {**with_each_keep_rule(PeerdVarnishes), HASHING: ShardVarnishes,
                FRONT: FrontCacheVarnishes, ALONE: Varnishes},
    "Squid": {**with_each_keep_rule(PeerdSquids), HASHING: CarpSquids, FRONT: FrontCacheSquids,
              ICP: IcpSquids, ALONE: Squids},
}
