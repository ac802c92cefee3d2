"""Which siblings real daemons select in a mesh of three or more, with default settings."""
import collections
import os
import unittest.mock

from lab.core import LabTest, wait_until
from lab.peerd import Peerd
from lab.traces import lru_events


def urls_of(kind, count):
    return [f"http://example.org/{kind}/{n}" for n in range(count)]


class Selection(LabTest):
    def start_mesh(self, count):
        nodes = [Peerd(self.lab, f"n{i}") for i in range(count)]
        for node in nodes:
            node.start(*(f"--sibling={o.name}={o.url}" for o in nodes if o is not node))
        for node in nodes:
            node.wait_for_siblings()
        return nodes

    def test_new_urls_are_seldom_false_hits_and_status_gives_the_rate(self):
        asker, *holders = self.start_mesh(3)
        for holder in holders:
            events, cached = lru_events(urls_of(holder.name, 3000), 1000)
            holder.feed(events + [f"get {url}" for url in cached])
            asker.wait_to_know(holder.name, cached)
        answers = asker.lookup(urls_of("new", 20000))
        self.assertLess(sum(map(bool, answers)) / len(answers), 0.04)
        for holder in holders:
            seen = sum(holder.name in names for names in answers) / len(answers)
            self.assertAlmostEqual(holder.status()["sibling_false_positive_ratio"] / seen, 1,
                                   delta=0.25)

    def test_three_holders_share_the_lookups(self):
        asker, *holders = self.start_mesh(4)
        urls = urls_of("shared", 300)
        for holder in holders:
            holder.cache(urls)
        wait_until(lambda: all(len(names) == 3 for names in asker.lookup(urls)), "all holders")
        firsts = collections.Counter(names[0] for names in asker.lookup(urls))
        for holder in holders:
            self.assertAlmostEqual(firsts[holder.name], 100, delta=25)

    def test_siblings_are_found_where_openssl_asks_for_fips_digests(self):
        """Only the random generator is exempt, since no FIPS provider is installed to offer one."""
        settings = self.lab.dir / "openssl.cnf"
        settings.write_text("openssl_conf = init\n[init]\nalg_section = algorithms\n"
                            "random = random\n[algorithms]\ndefault_properties = fips=yes\n"
                            "[random]\nproperties = -fips\n")
        with unittest.mock.patch.dict(os.environ, OPENSSL_CONF=str(settings)):
            asker, holder = self.start_mesh(2)
        holder.cache(["HTTP://Example.org:80/a"])
        asker.wait_to_know(holder.name, ["http://example.org/a"])
