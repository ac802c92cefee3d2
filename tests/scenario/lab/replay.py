"""Logs for digest-replay, and a model of its caches that shares no code with it."""
import collections
import itertools

from lab.traces import zipf

KEYS = zipf(30000, 5000, seed=2)


def size_of(key):
    return 100 + key * 7919 % 5000 * (40 if key % 97 == 0 else 1)


def squid_line(second, key, client=1, result="TCP_MISS"):
    return (f"{1700000000 + second}.250 1 10.0.0.{client} {result}/200 {size_of(key)} GET "
            f"http://h/{key} - HIER_DIRECT/127.0.0.1 text/html\n")


def squid_log(keys):
    return "".join(itertools.starmap(squid_line, enumerate(keys)))


def logged_by_cache(keys, capacity):
    """The log of a Squid that holds this many objects."""
    cache, lines = collections.OrderedDict(), []
    for second, key in enumerate(keys):
        lines.append(squid_line(second, key, result="TCP_HIT" if key in cache else "TCP_MISS"))
        cache[key] = cache.pop(key, None)
        if len(cache) > capacity:
            cache.popitem(last=False)
    return "".join(lines)


LOG = squid_log(KEYS)


def by_strategy(report):
    return {r["strategy"]: r for r in report["results"]}


def model_mesh(keys, node_of, nodes, capacity, weight=lambda key: 1, peering=True, keep=True):
    """LRU caches with perfect digests. A sibling's fetch refreshes the next holder in the ring.

    Returns the keys of local hits, of sibling hits, and of origin fetches.
    """
    caches = [collections.OrderedDict() for _ in range(nodes)]
    used = [0] * nodes
    local, nearby, nowhere = [], [], []
    for i, key in enumerate(keys):
        node = node_of(i)
        ring = (caches[(node + step) % nodes] for step in range(nodes if peering else 1))
        holder = next((cache for cache in ring if key in cache), None)
        (nowhere if holder is None else local if holder is caches[node] else nearby).append(key)
        if holder is not None:
            holder.move_to_end(key)
        if key not in caches[node] and (keep or holder is None) and weight(key) <= capacity:
            caches[node][key] = weight(key)
            used[node] += weight(key)
        while used[node] > capacity:
            used[node] -= caches[node].popitem(last=False)[1]
    return local, nearby, nowhere
