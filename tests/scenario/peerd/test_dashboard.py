"""Every query of the Grafana dashboard, against a Prometheus that scrapes real peerds."""
import http.client
import json
import math
import re
import urllib.parse

from lab.core import TOP, LabTest, accepts, free_port, system_program, wait_until
from lab.peerd import Peerd
from lab.savings import sibling_fetches

DASHBOARD = json.loads((TOP / "doc/examples/grafana.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"]}


def instance(peerd):
    return f"{peerd.host}:{peerd.port}"


class Prometheus:
    def __init__(self, lab, peerds):
        directory = lab.new_dir("prometheus")
        host = lab.new_host()
        self.address = (host, free_port(host))
        (directory / "config.yml").write_text(json.dumps({"scrape_configs": [{
            "job_name": "peerd", "scrape_interval": "500ms",
            "static_configs": [{"targets": [instance(peerd) for peerd in peerds]}]}]}))
        process = lab.spawn([system_program("prometheus"), "--config.file=config.yml",
                             "--storage.tsdb.path=data",
                             "--web.listen-address=%s:%d" % self.address], directory / "log")
        process.wait_for(lambda: accepts(self.address) and self.get("/-/ready")[0] == 200,
                         "Prometheus")

    def get(self, path):
        connection = http.client.HTTPConnection(*self.address, timeout=30)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def query(self, expression, nodes=".*"):
        """Fills in the variables as Grafana would. Gives each series' labels and value."""
        expression = re.sub(r"\$__(range|rate_interval)", "1h", expression)
        query = urllib.parse.urlencode({"query": expression.replace("$instance", nodes)})
        status, body = self.get("/api/v1/query?" + query)
        assert status == 200, f"{expression}: {body}"
        return [(series["metric"], float(series["value"][1]))
                for series in json.loads(body)["data"]["result"]]


class Dashboard(LabTest):
    def test_every_query_gives_the_right_series(self):
        a, b, gone = (Peerd(self.lab, name) for name in ("A", "B", "gone"))
        a.start("--sibling", f"B={b.url}", "--sibling", f"gone={gone.url}")
        b.start("--sibling", f"A={a.url}")
        prometheus = Prometheus(self.lab, [a, b])

        def values(title, nodes=".*"):
            found = prometheus.query(PANELS[title]["targets"][0]["expr"], nodes)
            return [value for _, value in found]

        # A rate needs a sample from before the traffic.
        wait_until(lambda: len(values("Objects")) == 2, "the first scrapes", 90)
        urls = [f"http://h/{n}" for n in range(100)]
        a.feed(sibling_fetches("B", urls[:40] + urls[:10], 1000))
        a.feed(["outcome B miss"] * 50)
        a.cache(urls[50:])
        a.feed(f"get {url}" for url in urls[50:] * 2)
        b.feed(sibling_fetches("A", urls[:20], None))
        b.cache(urls[20:])
        wait_until(lambda: sorted(values("Objects")) == [50, 80] and values("Links down") == [1],
                   "a scrape of the traffic", 90)

        for title, panel in PANELS.items():
            for target in panel["targets"]:
                with self.subTest(title):
                    found = prometheus.query(target["expr"])
                    self.assertTrue(found)
                    for labels, value in found:
                        self.assertTrue(math.isfinite(value) and value >= 0, value)
                        for name in re.findall(r"{{(\w+)}}", target.get("legendFormat", "")):
                            self.assertIn(name, labels)
        (variable,) = (v for v in DASHBOARD["templating"]["list"] if v["type"] == "query")
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        self.assertEqual({labels[label] for labels, _ in prometheus.query(metric)},
                         {instance(a), instance(b)})

        # increase() extrapolates beyond its samples, by less as they accumulate.
        for title, nodes, expected in (("Origin fetches saved", ".*", 60),
                                       ("Origin bytes saved", ".*", 40000),
                                       ("Misses served by siblings", ".*", 70 / 200),
                                       ("Misses served by siblings, by node", instance(a), 0.5),
                                       ("False hits", instance(a), 0.5),
                                       ("Local hit ratio", instance(a), 0.5)):
            wait_until(lambda: math.isclose(values(title, nodes)[0], expected, rel_tol=0.1),
                       f"{title} to be {expected}", 90)
        self.assertEqual(values("Origin bytes saved", instance(b)), [])  # shown as "unknown"
        unheard = prometheus.query(PANELS["Who cannot hear whom"]["targets"][0]["expr"])
        self.assertEqual([(labels["instance"], labels["sibling"]) for labels, _ in unheard],
                         [(instance(a), "gone")])
