"""Plays schedules at once, on one set of fleets, each schedule with URLs of its own."""
import asyncio
import collections
import contextlib
import dataclasses
import itertools
import re
import threading
import time

from lab.recommended import SETTINGS
from lab.rule.fleets import FLEETS
from lab.rule.judge import ERROR, LONGEST_WAIT_S, REFRESHED_LANGUAGE, Answer, Judge
from lab.rule.origin import Clock, Origin, Page, World
from lab.rule.schedule import EVENTS, as_text
from lab.rule.sites import SITES

STEP_S = 0.4  # what a step may take, unless the machine is loaded
PAGE_AT = {"page": 1, "get": 1, "serve": 1, "burst": 1, "publish": 1, "refresh": 1, "write": 1,
           "purge": 3, "overlap": 3}


@dataclasses.dataclass
class Fault:
    what: str
    details: str
    steps: list  # those that bear on the page, up to the fault

    def __str__(self):
        return f"{self.what}: {self.details}\n    {as_text(self.steps)}"


async def within(seconds, condition):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


class Player:
    """Plays one schedule. It stops judging a page at its first fault."""

    def __init__(self, run, number, steps):
        self.run, self.fleets, self.number = run, run.fleets, number
        (_, site), *rest = steps
        self.steps, self.played = collections.deque(rest), steps[:1]
        self.world = World(f"{site}/{number}", SITES[site], Clock(run.window_s))
        self.pages, self.judges, self.faulty = {}, {}, set()
        self.users = (f"user{i}" for i in itertools.count())

    async def play_until_event(self):
        """Returns the event, or None at the end."""
        clock = self.world.clock
        if not clock.expiry:
            await clock.next_period()
        while self.steps:
            step = verb, *words = self.steps.popleft()
            if verb in EVENTS:
                self.played.append(step)
                return step
            if verb != "expire" and not clock.is_safe(STEP_S):
                self.played.append(("expire",))
                await clock.next_period()
            self.played.append(step)
            if verb in PAGE_AT and verb != "page":
                words[PAGE_AT[verb] - 1] = self.pages[step[PAGE_AT[verb]]]
            await getattr(self, f"do_{verb}")(*words)
        return None

    def covered(self, scope, page):
        field = {"url": "path", "tag": "tag", "prefix": "prefix", "everything": "world"}[scope]
        return [each for each in self.pages.values()
                if getattr(each, field) == getattr(page, field)]

    def fault(self, page, what, details):
        def matters(step):
            if step[0] not in PAGE_AT or step[0] == "page":
                return True
            subject = self.pages[step[PAGE_AT[step[0]]]]
            return page in self.covered(step[2] if PAGE_AT[step[0]] == 3 else "url", subject)
        if page not in self.faulty:
            self.faulty.add(page)
            steps = list(filter(matters, self.played))
            used = {step[PAGE_AT[step[0]]] for step in steps
                    if step[0] in PAGE_AT and step[0] != "page"}
            steps = [step for step in steps if step[0] != "page" or step[1] in used]
            self.run.faults.append(Fault(what, f"{page.path}, {details}", shortened(steps)))

    # Requests

    async def ask(self, fleet, page, name, language, **fields):
        user, began, before = next(self.users), time.monotonic(), page.asked[fleet.name]
        status, headers, body = await fleet.send(fleet.node(name), "GET", page.path,
                                                 Accept_Language=language, User=user, **fields)
        match = re.match(rb"<p> (\d+) ", body)
        version = int(match[1]) if match else ERROR
        is_whole = (status, body) == (page.status(version),
                                      page.body(version, language, user, user.encode()))
        if not match and isinstance(status, int) and status < 500:
            version = page.version  # not an error, and so a wrong body
        if "short" in page.traits and not self.world.clock.is_safe():
            self.judges[page].incomparable = "a request came too near an expiry"
        return Answer(status, version, is_whole, headers.get("cache") in ("STALE", "UPDATING"),
                      time.monotonic() - began, page.asked[fleet.name] - before)

    async def settle(self, fleet, page, name, language, answer, asked_before):
        """Waits for the refresh that a stale response began. Returns the answer after it."""
        if not answer.is_stale or not self.world.site.stale_while_revalidate:
            return answer
        await within(0.3, lambda: page.asked[fleet.name] > asked_before)
        deadline = time.monotonic() + 2 * LONGEST_WAIT_S
        while answer.is_stale and not self.world.is_failing():
            if time.monotonic() > deadline:
                self.fault(page, "a page that stays stale", f"at {fleet.name} {name}")
                break
            await asyncio.sleep(0.02)
            answer = await self.ask(fleet, page, name, language)
        return answer

    async def compare(self, page, names, language="en", must_match_one=False, **fields):
        """Asks these nodes at once, in each fleet."""
        async def in_fleet(fleet):
            before = page.asked[fleet.name]
            answers = await asyncio.gather(*(self.ask(fleet, page, name, language, **fields)
                                             for name in names))
            return answers, [await self.settle(fleet, page, name, language, answer, before)
                             for name, answer in zip(names, answers)]

        judge, fleet = self.judges[page], self.run.mesh
        asked_before = page.asked[fleet.name]
        (ones, _), (unpeereds, _), (meshes, settled) = await asyncio.gather(
            *map(in_fleet, self.fleets))
        one = min(ones, key=lambda answer: answer.version)  # it took them in any order
        keys = [(name, language * page.varies) for name in names]
        if len(names) > 1 and not judge.intact.issuperset(keys):
            judge.intact.difference_update(keys)  # a fetch could be any of these nodes'
        if fleet.is_forward:
            judge.note_one(language * page.varies, one)
        for key, unpeered, mesh in zip(keys, unpeereds, meshes):
            self.run.counts["responses"] += 1
            if judge.incomparable:
                self.run.uncompared[judge.incomparable] += 1
            what = judge.absolute_fault(mesh)
            if not what:
                what = judge.relative_fault(key, one, unpeered, mesh, must_match_one)
                reachable = fleet.sharing_with(key[0])
                if what == "an older page" and (excuse := judge.excuse(key, mesh, reachable)):
                    self.run.excuses[excuse] += 1
                    what = None
            if what:
                self.fault(page, what, f"at {key[0]}: the mesh gave {mesh}, one proxy {one}, "
                           f"and unpeered {unpeered}")
        for key, mesh in zip(keys, settled):
            is_kept = not fleet.is_forward or (mesh.fetches and len(names) == 1 and not page.varies)
            mesh.fetches = page.asked[fleet.name] - asked_before
            judge.served(key, mesh, is_kept and fleet.is_whole())

    async def refill_one(self):
        """Gives the emptied one proxy what the nodes have fetched since each was emptied."""
        for page, judge in self.judges.items():
            for variant in {variant for _, variant in judge.copies}:
                await self.ask(self.run.one, page, "A", variant or "en")

    # Steps

    async def do_page(self, number, *traits):
        self.pages[number] = page = Page(self.world, int(number), traits)
        self.run.pages[page.path], self.judges[page] = page, Judge(page, self.run.proxy)

    async def do_get(self, page, name, language="en"):
        await self.compare(page, [name], language)

    async def do_serve(self, page, name, language="en"):
        await self.compare(page, [name], language, must_match_one=True)

    async def do_burst(self, page):
        await self.compare(page, self.run.mesh.present())

    async def do_publish(self, page):
        page.version += 1

    async def do_origin(self, mode):
        if self.world.is_failing():
            await asyncio.sleep(0.1)  # for the refreshes that are still failing
        self.world.mode = mode

    async def do_expire(self):
        await self.world.clock.next_period()

    def change(self, pages, name):
        """Gives them new versions, of which this node is about to be told."""
        for page in pages:
            page.version += 1
            if name in self.run.mesh.cut_off:
                self.judges[page].unrelayed_below = page.version

    async def do_refresh(self, page, name):
        self.change([page], name)
        self.judges[page].purged()
        self.judges[page].refreshed_below = page.version
        header = {"Cache_Control": "no-cache"} if self.run.mesh.is_forward else {"Refresh": 1}
        await self.act(name, lambda fleet: self.ask(fleet, page, name, REFRESHED_LANGUAGE,
                                                    **header))
        await self.compare(page, [name], REFRESHED_LANGUAGE)

    async def do_write(self, page, name):
        self.change([page], name)
        self.judges[page].purged()
        await self.act(name, lambda fleet: fleet.send(fleet.node(name), "POST", page.path))

    async def act(self, name, action):
        """Does what a mesh may relay, with no promise, and gives it time to."""
        async with self.run.mesh.locks[name]:
            await asyncio.gather(*map(action, self.fleets))
            await asyncio.sleep(0.1)
            if self.run.mesh.is_whole():
                await self.run.mesh.purge_all(self.run.mesh.node(name), self.run.mesh.url("/mark"))

    async def do_purge(self, way, scope, page, where):
        covered = self.covered(scope, page)
        self.change(covered, where)
        is_confirmed = False
        for name in self.run.mesh.present() if where == "each" else [where]:
            try:
                is_confirmed |= any(await asyncio.gather(*(
                    fleet.purge(name, way, scope, page, covered) for fleet in self.fleets)))
            except AssertionError as error:
                self.fault(page, "a purge that failed", str(error))
                self.faulty.update(covered)
        self.run.counts["confirmed purges"] += is_confirmed
        for each in covered:
            self.judges[each].purged(way.endswith("-soft"), is_confirmed)
            if way == "ctl" and self.run.mesh.is_whole():  # no fleet has it now
                self.judges[each].incomparable = None
        if way == "rm" and where != "each" and not is_confirmed:
            self.judges[page].unseen_below = page.version

    async def do_overlap(self, way, scope, page, where, other):
        """The origin has made its response before the purge, and sends it after."""
        await self.do_purge("ctl", "url", page, where)
        page.gate = gate = asyncio.Event()
        before = page.asked.copy()
        early = asyncio.gather(*(self.ask(fleet, page, other, "en") for fleet in self.fleets))
        await within(1, lambda: all(page.asked[f.name] > before[f.name] for f in self.fleets))
        page.gate = None
        purge = asyncio.ensure_future(self.do_purge(way, scope, page, where))
        await asyncio.wait([purge], timeout=1)
        late = asyncio.ensure_future(self.ask(self.run.mesh, page, where, "en")) \
            if purge.done() else None
        await asyncio.sleep(0.05)
        gate.set()
        await asyncio.gather(early, purge)
        if way.endswith("-soft"):  # it stays at that node, expired
            self.judges[page].served((other, "en" * page.varies), early.result()[-1], is_kept=False)
        late = late or asyncio.ensure_future(self.ask(self.run.mesh, page, where, "en"))
        if what := self.judges[page].absolute_fault(await late):
            self.fault(page, what, f"at {where}, while {other} was fetching: {late.result()}")
        # The stock proxies have kept the old copy, and would now be no measure.
        for fleet in self.fleets[:2]:
            await fleet.purge(where, "ctl", "url", page, [page])
            await self.ask(fleet, page, where, "en")


def shortened(steps):
    """Without the steps that change nothing."""
    kept, mode, is_cached = [], "up", False
    for step in steps:
        if step[0] == "origin":
            mode = step[1]
        elif step[0] == "expire":
            kept += [step] * (is_cached and kept[-1] != step)
        else:
            last_mode = next((each[1] for each in kept[::-1] if each[0] == "origin"), "up")
            kept += [("origin", mode)] * (mode != last_mode and step[0] not in EVENTS) + [step]
            is_cached |= step[0] in PAGE_AT and step[0] not in ("page", "publish")
    return kept


class Run:
    """Needs a network namespace. The origin and the clients run on a thread of their own."""

    def __init__(self, lab, proxy, settings=SETTINGS, is_patient=True):
        self.proxy, self.pages, self.faults, self.numbers = proxy, {}, [], itertools.count()
        self.counts, self.excuses, self.uncompared = (collections.Counter() for _ in range(3))
        self.window_s = None
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        lab.callback(self.loop.call_soon_threadsafe, self.loop.stop)
        self.fleets = []
        for name, nodes, its_settings in (("one", "A", None), ("unpeered", "ABC", None),
                                          ("mesh", "ABC", settings)):
            origin = Origin(lab, name, self.pages)
            self.wait(origin.listen())
            self.fleets.append(FLEETS[proxy](lab, origin, nodes, its_settings, is_patient))
        self.one, self.unpeered, self.mesh = self.fleets

    def wait(self, *coroutines):
        async def together():
            return await asyncio.gather(*coroutines)
        return asyncio.run_coroutine_threadsafe(together(), self.loop).result()

    def play(self, schedules, window_s=None):
        self.window_s = window_s or 3 + 0.08 * len(schedules)
        players = [Player(self, next(self.numbers), steps) for steps in schedules]
        while True:
            (event,) = set(self.wait(*(player.play_until_event() for player in players)))
            if not event:
                return self
            self.apply(players, *event)

    def apply(self, players, name, *words):
        judges = [judge for player in players for judge in player.judges.values()]
        if name == "emptied":
            self.one.empty("A")
            self.wait(*(player.refill_one() for player in players))
        elif name == "purge-everything":
            pages = [judge.page for judge in judges]
            self.wait(*(fleet.purge(words[0], "ctl", "everything", pages[0], pages)
                        for fleet in self.fleets))
            for judge in judges:
                judge.purged(is_soft=False, is_confirmed=True)
        else:
            for fleet in self.unpeered, self.mesh:
                getattr(fleet, name.replace("-", "_"))(*words)
        if name == "empty" or (name in ("restart", "leave") and self.mesh.forgets_at_restart):
            for judge in judges:
                judge.lost(words[0])
        for judge in judges if name == "heal" else []:
            judge.unrelayed_below = 0
        if name in ("empty", "restart", "leave", "freeze", "cut"):
            for player in players:
                player.world.is_disturbed = True
            for judge in judges:  # a restart may repeat recent purges, and Squid loses some copies
                judge.intact.clear()

    def ratio(self, field, fleet, base, is_calm):
        """Of origin `fetches` or `bytes`. Calm is before any node has gone or been cut off."""
        over, under = (getattr(each.origin, field) for each in (fleet, base))
        return over[False] / under[False] if is_calm else over.total() / under.total()

    def report(self):
        lines = [f"{self.proxy}: {len(self.faults)} faults; "
                 + ", ".join(f"{count} {name}" for name, count in self.counts.items())]
        lines += [f"  excused {count} times: {excuse}" for excuse, count in self.excuses.items()]
        lines += [f"  {count} were checked only for purges, bodies and waits: {why}"
                  for why, count in self.uncompared.items()]
        for is_calm, title in (True, "while all nodes stay"), (False, "in all"):
            with contextlib.suppress(ZeroDivisionError):
                lines += [f"  over one proxy's, {title}: " + "; ".join(
                    f"{fleet.name} {self.ratio('fetches', fleet, self.one, is_calm):.3f} of its "
                    f"fetches and {self.ratio('bytes', fleet, self.one, is_calm):.3f} of its bytes"
                    for fleet in (self.mesh, self.unpeered))]
        return "\n".join(lines)

    def shortest_faults(self, each=2):
        """The few shortest schedules for each kind of fault at each site."""
        groups = collections.defaultdict(list)
        for fault in sorted(self.faults, key=lambda fault: len(fault.steps)):
            groups[fault.what, fault.steps[0]].append(fault)
        return "\n".join(f"(1 of {len(group)}) {fault}" for group in groups.values()
                         for fault in group[:each])
