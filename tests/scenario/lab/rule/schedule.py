"""
A schedule is text, with a step on each line. Pages are numbers, and nodes are letters.

    site NAME                   first: one of sites.py
    page P TRAIT...             short (it expires), etag, large, vary, private, moved, withdrawn
    get P NODE [LANGUAGE]       a request
    serve P NODE [LANGUAGE]     the same, and the mesh must do as well as the one proxy
    burst P                     a request at every node at once
    publish P                   the origin has a new version
    origin up|slow|503|reset
    expire                      every short page does
    purge WAY SCOPE P NODE      new versions, and a purge by url, tag or prefix, at NODE or `each`
    overlap WAY SCOPE P NODE OTHER      the same, while OTHER is fetching P
    refresh P NODE, write P NODE        a new version, and a forced miss or a POST

Schedules that are played at once have the same events, and wait for each other there:

    restart|restart-peerd|leave|join|freeze|thaw NODE
    cut NODE..., heal           no sibling can reach these nodes
    empty NODE [GENERATION]     it restarts with an empty cache
    emptied                     so has every node by now, and so does the one proxy
    purge-everything NODE
"""
import random

EVENTS = {"restart", "restart-peerd", "leave", "join", "freeze", "thaw", "cut", "heal", "empty",
          "emptied", "purge-everything"}
LANGUAGES = ("en", "fr")
PAGES = 6

# What a run may draw from, beyond requests, new versions, expiry and the origin's faults.
FEATURES = ("statuses", "purges", "scopes", "site-purges", "overlaps", "refreshes", "writes")
EPISODES = ("restart", "restart-peerd", "join", "leave", "freeze", "cut", "partition", "flush",
            "generation", "purge-everything")

# The ways in which each proxy's operators purge, with the scopes of each and the feature it needs.
# "ctl" is digestctl, "api" is peerd_purge, and "http" is the proxy's usual purge of one URL.
PURGES = {
    "nginx": [("ctl", "url", "purges"), ("rm", "url", "site-purges"),
              *[("http", "url", "site-purges")] * 3,
              *((way, scope, "scopes") for way in ("ctl", "ctl-soft", "api", "api-soft")
                for scope in ("url", "tag", "prefix"))],
    "varnish": [("ctl", "url", "purges"), ("http", "url", "purges"), ("ban", "tag", "purges"),
                ("http-soft", "url", "site-purges"), ("xkey", "tag", "site-purges"),
                ("xkey-soft", "tag", "site-purges"),
                *((way, scope, "scopes") for way in ("ctl", "ctl-soft")
                  for scope in ("url", "tag", "prefix"))],
    "squid": [("ctl", "url", "purges"), ("http", "url", "purges")],
}

ROUND, SHORT_ROUND = "round", "short round"


def parse(text):
    lines = (line.split() for part in text.splitlines() for line in part.split(";"))
    return [tuple(words) for words in lines if words]


def as_text(steps):
    return "; ".join(" ".join(step) for step in steps)


def draw_story(seed, episodes):
    """The events of a run, with the places between them where each schedule plays a round."""
    rng, nodes, absent, story = random.Random(f"story {seed}"), list("ABC"), ["D"], [ROUND] * 2
    for episode in rng.sample(episodes, len(episodes)):
        node = rng.choice(nodes)
        if episode == "join":
            nodes.append(node := absent.pop())
            story += [("join", node)]
        elif episode == "leave":
            story += [("leave", node), ROUND, ("join", node)]
        elif episode == "freeze":
            story += [("freeze", node), SHORT_ROUND, ("thaw", node)]
        elif episode in ("cut", "partition"):
            story += [("cut", *([node] if episode == "cut" else nodes)), SHORT_ROUND, ("heal",)]
        elif episode in ("flush", "generation"):
            for node in nodes:
                story += [("empty", node, *["next"] * (episode == "generation")), SHORT_ROUND]
            story += [("emptied",)]
        else:
            story += [(episode, node)]
        story += [ROUND]
    return story


class Draw:
    """One seed's schedule."""

    def __init__(self, proxy, sites, features, seed):
        self.rng, self.features = random.Random(f"schedule {seed}"), features
        self.purges = [purge[:2] for purge in PURGES[proxy] if purge[2] in features]
        self.nodes, self.is_deploying = list("ABC"), False
        self.steps = [("site", sites[seed % len(sites)])]
        chances = {"short": 0.7, "etag": 0.6, "large": 0.15, "vary": 0.2, "private": 0.05}
        if "statuses" in features:
            chances |= {"moved": 0.1, "withdrawn": 0.15}
        for page in range(PAGES):
            self.add("page", page, *(trait for trait, chance in chances.items()
                                     if self.rng.random() < chance))

    def add(self, *words):
        self.steps.append(tuple(map(str, words)))

    def follow(self, story):
        for part in story:
            if part == ROUND:
                self.round()
            elif part == SHORT_ROUND:
                self.actions(5)
            else:
                self.event(*part)
        return self.steps

    def event(self, name, *words):
        if name in ("empty", "purge-everything") and not self.is_deploying:
            for page in range(PAGES):
                self.add("publish", page)
        self.is_deploying = name == "empty"
        self.add(name, *words)
        if name in ("leave", "freeze"):
            self.nodes.remove(words[0])
        elif name in ("join", "thaw"):
            self.nodes.append(words[0])

    def round(self):
        """It begins with the expiry, so that the wait for that overlaps the event before it."""
        if self.steps[-1][0] != "page":
            self.add("expire")
            mode = self.rng.choice(("up", "up", "slow", "503", "reset"))
            self.add("origin", mode)
            self.actions(3 if mode == "slow" else 6, is_outage=mode in ("503", "reset"))
            self.add("origin", "up")
        self.actions(7)

    def get(self, page):
        self.add("get", page, self.rng.choice(self.nodes), self.rng.choice(LANGUAGES))

    def actions(self, count, is_outage=False):
        weights = {"get": 12, "burst": 2}
        if not self.is_deploying:
            weights |= {"publish": 3, "purge": 2 * bool(self.purges)}
        if not self.is_deploying and not is_outage:
            weights |= {"overlap": 0.7 * ("overlaps" in self.features),
                        "refresh": "refreshes" in self.features, "write": "writes" in self.features}
        for action in self.rng.choices(list(weights), list(weights.values()), k=count):
            page, node = self.rng.randrange(PAGES), self.rng.choice(self.nodes)
            if action == "purge":
                self.add(action, *self.rng.choice(self.purges), page,
                         self.rng.choice((node, node, "each")))
            elif action == "overlap":
                self.add(action, *self.rng.choice(self.purges), page, node,
                         self.rng.choice(self.nodes))
            elif action in ("refresh", "write"):
                self.add(action, page, node)
            elif action != "get":
                self.add(action, page)
            self.get(page)
            if action not in ("burst", "publish"):
                self.get(page)


def draw(proxy, seeds, sites, features=FEATURES, episodes=EPISODES):
    """A schedule for each seed. The first also chooses the events."""
    if proxy == "squid":  # it has no such purge
        episodes = [episode for episode in episodes if episode != "purge-everything"]
    story = draw_story(seeds[0], episodes)
    return [Draw(proxy, sites, features, seed).follow(story) for seed in seeds]
