"""What the tests of every proxy need to know of each. Subclass one to test another set-up."""
import re
import signal

from lab.core import accepts, shell, wait_until
from lab.nginx import Nginx
from lab.squid import Squid
from lab.varnish import Varnish


def drop_flags(node, *names):
    """Takes the lab's allowances for a loaded machine off a peerd, which leaves the defaults."""
    for name in names:
        if name in node.peerd.flags:
            at = node.peerd.flags.index(name)
            del node.peerd.flags[at:at + 2]
    return node


def drop_varnish_timeouts(node):
    return drop_flags(node, "--varnish-lookup-timeout", "--varnish-sibling-timeout")


class Proxy:
    """`peerd_flags` go to each peerd of the mesh."""

    is_forward = False  # whether clients send it absolute URLs
    streams_from_bytes = 0  # from this size, a sibling that dies can cut the response

    def __init__(self, *peerd_flags):
        self.peerd_flags = peerd_flags

    def make(self, lab, name, origin, peering):
        """A node that is not started yet."""
        raise NotImplementedError

    def make_purgeable(self, lab, name, origin, default_timeouts):
        """A peered node that lets its clients PURGE."""
        raise NotImplementedError

    def flush(self, node, urls):
        """Empties the cache, which has these, as an operator would."""
        raise NotImplementedError

    def wait_until_peered(self, node):
        node.peerd.wait_for_siblings()

    def reload(self, node):
        """Returns once the new configuration is in use."""
        raise NotImplementedError

    def kill(self, node):
        node.process.kill()
        wait_until(lambda: not accepts((node.host, node.port)), "the port to close")

    def stop(self, node):
        node.process.stop()
        self.kill(node)

    def without_own(self, node, name, items):
        """The items of a header's list, without what `node` says of its own hit or miss."""
        return items


class NginxProxy(Proxy):
    streams_from_bytes = 10_000_000

    def make(self, lab, name, origin, peering):
        node = Nginx(lab, name, *self.peerd_flags, origin=origin, peering=peering, cache_mb=512,
                     server_lines="proxy_http_version 1.1;")
        return drop_flags(node, "--nginx-deadline")

    def make_purgeable(self, lab, name, origin, default_timeouts):
        node = Nginx(lab, name, *self.peerd_flags, origin=origin,
                     origin_lines="if ($request_method = PURGE) { return 200; }")
        return drop_flags(node, "--nginx-deadline") if default_timeouts else node

    def flush(self, node, urls):
        for url in urls:
            node.shared_copy(url)
        shell("find", node.cache, "-mindepth", 1, "-delete")

    def reload(self, node):
        node.reload()


class SquidProxy(Proxy):
    is_forward = True

    def make(self, lab, name, origin, peering):
        return Squid(lab, name, *self.peerd_flags, cache_mb=512,
                     extra="maximum_object_size 16 MB")

    def make_purgeable(self, lab, name, origin, default_timeouts):
        timeouts = () if default_timeouts else ("--squid-icp-timeout", 500)
        return Squid(lab, name, *self.peerd_flags, *timeouts)

    def flush(self, node, urls):
        for url in urls:
            node.get(url, method="PURGE")

    def wait_until_peered(self, node):
        super().wait_until_peered(node)
        node.wait_for_peers()

    def reload(self, node):
        def listens():
            return node.read("cache.log").count(f"{node.host}:{node.port} remote=")
        before = listens()
        node.process.child.send_signal(signal.SIGHUP)
        wait_until(lambda: listens() > before and accepts((node.host, node.port)), "Squid")

    def kill(self, node):
        node.kill()

    def without_own(self, node, name, items):
        """A stated limit: a sibling's item stays too, since Squid can remove only whole headers."""
        if name in ("via", "x-cache", "x-cache-lookup", "cache-status"):
            return [item for item in items if not re.search(r"\b\w+\.test\b", item)]
        return items


class VarnishProxy(Proxy):
    streams_from_bytes = 10_000_000

    def make(self, lab, name, origin, peering):
        node = Varnish(lab, name, origin, *self.peerd_flags, cache_mb=256, peering=peering)
        return drop_varnish_timeouts(node)

    def make_purgeable(self, lab, name, origin, default_timeouts):
        if default_timeouts:
            return self.make(lab, name, origin, peering=True)
        return Varnish(lab, name, origin, *self.peerd_flags)

    def flush(self, node, urls):
        node.admin("ban", "req.url", "~", ".")

    def reload(self, node):
        node.reload()

    def stop(self, node):
        """Vinyl Cache, peered or not, waits a minute for its idle workers. This does not."""
        process = node.process
        waits = process.output().count("shutdown waiting")
        process.child.terminate()
        wait_until(lambda: process.child.poll() is not None
                   or process.output().count("shutdown waiting") > waits, "Varnish to stop")
        self.kill(node)

    def without_own(self, node, name, items):
        if name in ("x-varnish", "x-vinyl"):
            return [re.sub(r"^\d+( \d+)?$", "ID", item) for item in items]
        return items
