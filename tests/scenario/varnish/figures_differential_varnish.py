"""A client of a mesh of Varnishes gets what it would from an unpeered one."""
import concurrent.futures
import random
import threading

from lab.core import LabTest
from lab.differential import LEASES, Differential, DifferentialTest
from lab.proxies import VarnishProxy
from lab.varied import make_case


class SameAsUnpeered(DifferentialTest):
    def test_by_default(self):
        self.check(VarnishProxy())

    def test_with_leases(self):
        self.check(VarnishProxy(*LEASES))


class UnknownLength(LabTest):
    def test_only_a_streamed_miss_lacks_what_needs_the_length(self):
        test = Differential(self.lab, VarnishProxy("--collapse", 2, "--keep", "hot"))
        rng = random.Random(1)
        head, suffix = (make_case(rng, "0", "gzip", "head"),
                        make_case(rng, "0", "chunked", "suffix"))
        self.assertEqual(test.ask_streamed(suffix, suffix.request).status, 200)

        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            test.warm(test.siblings[0], [head, suffix], pool)
        length = test.ask(test.asker, head, head.request).headers["content-length"]
        self.assertEqual(test.ask(test.asker, suffix, suffix.request).status, 206)
        self.assertEqual([test.origin.fetches[case.path] for case in (head, suffix)], [1, 1])
        _, hit = test.expect(head)[head.request]
        self.assertEqual(length, hit.headers["content-length"])

        cold = make_case(rng, "1", "chunked", "suffix")
        hits = {request: answers[1:] for request, answers in test.expect(cold).items()}
        test.origin.holds[cold.path] = threading.Event()
        self.assertEqual(test.compare("none", cold, hits)["compared with a streamed miss"], 1)
        self.assertFalse(test.found)
