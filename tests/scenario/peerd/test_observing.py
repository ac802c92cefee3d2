"""Metrics, alerts, health, the log, watch and doctor."""
import json
import os
import re
import socket
import subprocess
import unittest.mock

from lab.core import TOP, LabTest, system_program, wait_until
from lab.peerd import Peerd
from lab.servers import Scripted

URLS = [f"http://example.test/{i}" for i in range(100)]


def response(status):
    return b"HTTP/1.1 %d X\r\nContent-Type: text/html\r\nContent-Length: 6\r\n\r\n<html>" % status


class Observing(LabTest):
    def test_metrics_and_the_example_alerts_pass_promtool(self):
        a = Peerd(self.lab, "A").start()
        b = Peerd(self.lab, "B", "--sibling", f"A={a.url}").start()
        b.wait_for_siblings()
        metrics = b.http("/metrics").body.decode()
        self.assertIn('\npeerd_sibling_up{sibling="A"} 1\n', metrics)
        rules = TOP / "doc/examples/alerts.yml"
        for name in set(re.findall(r"peerd_\w+", rules.read_text())):
            self.assertIn(f"# TYPE {name} ", metrics)
        for args in (["metrics"], ["rules", rules]):
            done = subprocess.run([system_program("promtool"), "check", *args], input=metrics,
                                  capture_output=True, text=True)
            self.assertEqual(done.returncode, 0, done.stdout + done.stderr)

    def test_it_is_ready_once_each_sibling_was_tried_and_tells_systemd(self):
        frozen = Peerd(self.lab, "A").start()
        frozen.process.freeze()
        supervisor = self.lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        supervisor.bind(str(self.lab.dir / "notify"))
        supervisor.settimeout(30)
        with unittest.mock.patch.dict(os.environ, NOTIFY_SOCKET=str(self.lab.dir / "notify")):
            b = Peerd(self.lab, "B", "--sibling", f"A={frozen.url}", "--silence", 600).start()
        self.assertEqual(supervisor.recv(100), b"READY=1")
        self.assertEqual([b.http(path).status for path in ("/healthz", "/readyz")], [200, 503])
        frozen.kill()
        wait_until(lambda: b.http("/readyz").status == 200, "readiness")

    def test_an_error_page_is_named_once_however_often_it_comes(self):
        portal = Scripted(self.lab, response(503))
        b = Peerd(self.lab, "B", "--sibling", f"A={portal.url}").start()
        wait_until(lambda: b.sibling("A")["failures"] >= 4, "several attempts")
        self.assertEqual(b.log().count("HTTP 503: no digest there; check its URL"), 1)

    def test_watch(self):
        a = Peerd(self.lab, "A").start()
        a.cache(URLS)
        heading, *lines = a.ctl("watch", "--interval", 0.05, "--count", 2).stdout.splitlines()
        self.assertEqual([line.split()[heading.split().index("objects")] for line in lines],
                         ["100", "100"])
        line = a.ctl("watch", "--json", "--interval", 0.05, "--count", 1).stdout
        self.assertEqual(json.loads(line)["requests"], 100)

    def test_doctor_gives_a_cure_for_each_fault(self):
        a = Peerd(self.lab, "A")
        proxy = Scripted(self.lab, response(403))
        b = Peerd(self.lab, "B", "--sibling", f"A={a.url},proxy={proxy.host}:{proxy.port}").start()

        def faults(expect):
            findings = json.loads(b.ctl("doctor", "--json", expect=expect).stdout)
            self.assertTrue(all(f["ok"] or f["cure"] for f in findings))
            return [f["check"] for f in findings if not f["ok"]]
        self.assertEqual(faults(1), ["feed", "sibling A", "sibling A"])
        self.assertRegex(b.ctl("doctor", expect=1).stdout, r"403, not 504\n +fix: list this node")

        a.start()
        proxy.response = response(504)
        b.wait_for_siblings()
        b.cache(URLS)
        b.lookup(URLS)
        self.assertEqual(faults(0), [])
        b.feed(["outcome A miss"] * 50 + [f"hit {url}/rewritten" for url in URLS])
        self.assertEqual(faults(1), ["keys", "sibling A"])
