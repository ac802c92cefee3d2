"""Whether a response of the mesh is one that the rule allows."""
import collections
import dataclasses

from lab.recommended import SETTINGS

ERROR = -1  # in place of a version, and so worse than any
REFRESHED_LANGUAGE = "en"
LONGEST_WAIT_S = float(SETTINGS["collapse"]) + 1

OWN_COPY = "a node served its own copy, while another had a newer one"
NEWER_GONE = "a stale copy was served, and the newer ones were gone or of another generation"
UNSEEN_REMOVAL = "a cache file was deleted only at a node that lacked it, or some of its variants"
NOT_YET_RELAYED = "a purge, refresh or write was made at a node that was cut off, and still is"
OTHER_VARIANT = "Varnish took a stale variant that was not the newest"
REFRESHED_VARIANT = "nginx took one variant from a sibling, after a refresh of another"


@dataclasses.dataclass
class Answer:
    status: object  # a number, or the error that came in its place
    version: int
    is_whole: bool  # it is the very page that the origin gave this client at that version
    is_stale: bool
    seconds: float
    fetches: int  # of the page, that the origin had from this fleet meanwhile

    def __str__(self):
        page = f"version {self.version}" if self.version != ERROR else f"error {self.status}"
        return f"{page}{' (stale)' * self.is_stale} in {self.seconds:.1f} s"


Copy = collections.namedtuple("Copy", "version period")


class Judge:
    """Knows, for one page, what the mesh has been told to forget and what each node has served."""

    def __init__(self, page, proxy):
        self.page, self.world, self.proxy = page, page.world, proxy
        self.hard_floor = self.soft_floor = 0  # the versions at the last confirmed purges
        self.unwanted_below = 0  # the version at the last hard purge, confirmed or not
        self.unseen_below = 0  # the version at the last deletion that no node could see
        self.unrelayed_below = 0  # the version at the last purge at a node that is cut off
        self.refreshed_below = 0  # the version at the last forced refresh
        self.copies = {}  # by (node, variant)
        self.intact = set()  # those of them that nothing has had a reason to remove
        self.fetched_in = None  # the last period in which the origin gave it to the mesh
        self.variants_at_one = {}  # the period in which the one proxy last served each
        self.incomparable = None  # why the fleets can no longer be compared on it

    def purged(self, is_soft=False, is_confirmed=False):
        self.intact.clear()
        self.variants_at_one.clear()
        if not is_soft:
            self.unwanted_below = self.page.version
        if is_confirmed and is_soft:
            self.soft_floor = self.page.version
        elif is_confirmed:
            self.hard_floor = self.page.version

    def lost(self, node):
        self.copies = {key: copy for key, copy in self.copies.items() if key[0] != node}
        self.intact &= set(self.copies)

    def may_be_stale(self):
        site = self.world.site
        return site.stale_while_revalidate or (site.stale_if_error and self.world.is_failing())

    def is_current(self, period):
        return "short" not in self.page.traits or period == self.world.clock.period

    def note_one(self, variant, one):
        """Squid with collapsed_forwarding drops a variant when it fetches another."""
        if variant and one.fetches and variant in self.variants_at_one \
                and self.is_current(self.variants_at_one[variant]):
            self.incomparable = "the one proxy dropped a fresh variant"
        if not self.world.is_failing():
            self.variants_at_one[variant] = self.world.clock.period

    def absolute_fault(self, mesh):
        """What is wrong whatever the other fleets say."""
        if mesh.version == ERROR:
            return None
        if not mesh.is_whole:
            return "a wrong body"
        if mesh.version < self.hard_floor:
            return "an older page than a confirmed purge allows"
        if mesh.version < self.soft_floor and not self.may_be_stale():
            return "an older page than a confirmed soft purge allows"
        return None

    def rank(self, control):
        """A copy that a purge missed at a stock proxy is no better than an error."""
        floor = max(self.unwanted_below, 0 if self.may_be_stale() else self.soft_floor)
        return control.version if control.version >= floor else ERROR

    def excuse(self, key, mesh, reachable):
        """The stated limits. See the README."""
        own = self.copies.get(key)
        if own and own.version == mesh.version \
                and (self.is_current(own.period) or self.may_be_stale()):
            return OWN_COPY
        if ERROR < mesh.version < self.unseen_below:
            return UNSEEN_REMOVAL
        if ERROR < mesh.version < self.unrelayed_below:
            return NOT_YET_RELAYED
        if mesh.version != ERROR and self.may_be_stale() and not any(
                copy.version > mesh.version for (node, variant), copy in self.copies.items()
                if node in reachable and variant == key[1]):
            return NEWER_GONE
        holders = [node for node, _ in self.copies]
        has_vary = self.page.varies and not self.world.site.hashes_language
        if self.proxy == "varnish" and has_vary and mesh.is_stale and self.may_be_stale() \
                and len(set(holders)) < len(holders):
            return OTHER_VARIANT
        if self.proxy == "nginx" and has_vary and key[1] != REFRESHED_LANGUAGE \
                and ERROR < mesh.version < self.refreshed_below:
            return REFRESHED_VARIANT
        return None

    def relative_fault(self, key, one, unpeered, mesh, must_match_one):
        if mesh.seconds > max(one.seconds, unpeered.seconds) + LONGEST_WAIT_S:
            return "a wait past collapse"
        if self.incomparable:
            return None
        if must_match_one and one.version == ERROR:
            return "the one proxy failed, so the step shows nothing"
        least = self.rank(one) if must_match_one else min(self.rank(one), self.rank(unpeered))
        if mesh.version < least:
            return "an error" if mesh.version == ERROR else "an older page"
        if one.version == unpeered.version == ERROR != mesh.version and self.world.is_failing() \
                and not self.may_be_stale() and not self.is_current(self.fetched_in):
            return "a stale page that the site does not allow"
        if key in self.intact and self.is_current(self.copies[key].period) \
                and mesh.fetches and not one.fetches and not unpeered.fetches:
            return "a fetch of a page that no purge had covered"
        return None

    def served(self, key, mesh, is_kept):
        if mesh.fetches and not self.world.is_failing():
            self.fetched_in = self.world.clock.period
        if mesh.version == ERROR:
            return
        is_fresh = not mesh.is_stale and not self.world.is_failing()
        before = self.copies.get(key)
        if is_fresh or not before or before.version != mesh.version:
            self.copies[key] = Copy(mesh.version, self.world.clock.period if is_fresh else None)
        if is_fresh and is_kept:
            self.intact.add(key)
