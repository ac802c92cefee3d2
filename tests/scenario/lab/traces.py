"""Request streams, and the events that an LRU cache makes of them."""
import collections
import itertools
import json
import lzma
import random

from lab.core import run, shared


def zipf(count, objects, seed, skew=0.8):
    """`count` numbers below `objects`, the low ones most often."""
    weights = list(itertools.accumulate(1 / (rank + 1) ** skew for rank in range(objects)))
    return random.Random(seed).choices(range(objects), cum_weights=weights, k=count)


def shared_keys(name, count=None):
    with lzma.open(shared(f"traces/{name}"), "rt") as lines:
        return [line.strip() for line in itertools.islice(lines, count)]


def lru_events(urls, capacity):
    """Returns the lines for `digestctl feed`, and what is cached at the end."""
    cache, events = collections.OrderedDict(), []
    for url in urls:
        events.append("get " + url)
        if url in cache:
            cache.move_to_end(url)
            continue
        if len(cache) == capacity:
            events.append("del " + cache.popitem(last=False)[0])
        cache[url] = None
        events.append("add " + url)
    return events, list(cache)


def replay(*args, **options):
    """digest-replay's report."""
    return json.loads(run("digest-replay", "--json", *args, **options).stdout)


def reference(name):
    """The rows of a table in ../shared/reference/."""
    header, *rows = (line.split("\t") for line in
                     shared(f"reference/{name}").read_text().splitlines())
    return [dict(zip(header, row)) for row in rows]
