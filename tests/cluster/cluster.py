"""The chart on the node that node.sh has started, an origin beside it, and traffic."""
import collections
import concurrent.futures
import contextlib
import http.client
import http.server
import itertools
import json
import os
import subprocess
import threading
import time

NODE = os.environ["NODE_ADDRESS"]
HOST = "site.test"
WAIT_S = 300
NAMESPACES = (f"test-{number}" for number in itertools.count())


def command(*words, stdin=None):
    done = subprocess.run([*map(str, words)], input=stdin, text=True, capture_output=True)
    assert done.returncode == 0, f"{words}:\n{done.stdout}{done.stderr}"
    return done.stdout


def wait_until(condition, what):
    deadline = time.monotonic() + WAIT_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {WAIT_S} s for {what}"
        time.sleep(0.5)
    return value


def request(address, port, path, method="GET", **headers):
    """The status and the body, or the error and nothing."""
    with contextlib.closing(http.client.HTTPConnection(address, port, timeout=30)) as connection:
        try:
            connection.request(method, path, headers={"Host": HOST, **headers})
            response = connection.getresponse()
            return response.status, response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            return repr(error), ""


class Origin(http.server.ThreadingHTTPServer):
    """A page is its path and the site's version. Its tag is its first folder."""

    def __init__(self):
        self.version, self.fetches = 1, collections.Counter()
        super().__init__((NODE, 0), OriginHandler)
        self.url = f"http://{NODE}:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def page(self, path):
        return 200, f"{path} {self.version}"


class OriginHandler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.fetches[self.path] += 1
        status, body = self.server.page(self.path)
        time.sleep(0.5 if "slow" in self.path else 0)
        self.send_response(status)
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Surrogate-Key", self.path.split("/")[1])
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


class Release:
    """The chart, in a namespace of its own that enforces the restricted Pod Security level."""

    def __init__(self, *flags, port=8080):
        self.namespace, self.port = next(NAMESPACES), port
        command("kubectl", "create", "namespace", self.namespace)
        command("kubectl", "label", "namespace", self.namespace,
                "pod-security.kubernetes.io/enforce=restricted")
        self.helm("install", "--set", f"images.pullPolicy=Never,port={port}",
                  "--set", "resources.requests.cpu=1m,peerd.resources.requests.cpu=1m", *flags)

    def helm(self, verb, *flags):
        command("helm", "--namespace", self.namespace, verb, "cache", "chart", *flags)

    def kubectl(self, *words, **options):
        return command("kubectl", "--namespace", self.namespace, *words, **options)

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "--output", "json"))

    def upgrade(self, values):
        self.helm("upgrade", "--reuse-values", "--set", values)

    def remove(self):
        self.kubectl("delete", "deployments,statefulsets", "--all", "--wait=false")
        self.kubectl("delete", "pods", "--all", "--grace-period=1", "--wait=false")

    def logs(self):
        return self.kubectl("get", "pods") + subprocess.run(
            ["kubectl", "--namespace", self.namespace, "logs", "--all-containers", "--prefix",
             "--selector", "app.kubernetes.io/name=cabdigest", "--tail", "15"],
            text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout

    def ready_pods(self):
        """Their addresses, by name."""
        return {pod["metadata"]["name"]: pod["status"]["podIP"] for pod in self.get("pods")["items"]
                if "deletionTimestamp" not in pod["metadata"]
                and any(c["type"] == "Ready" and c["status"] == "True"
                        for c in pod["status"].get("conditions", []))}

    def settle(self, count, without=()):
        """Waits until there are just so many pods, none of `without`, and each hears the others."""
        def settled():
            pods = self.ready_pods()
            if {len(pods), len(self.get("pods")["items"])} != {count} or pods.keys() & without:
                return None
            replies = [request(address, 3129, "/v1/status") for address in pods.values()]
            return all(status == 200 and json.loads(body)["lease_members"] == count - 1
                       for status, body in replies) and pods
        try:
            return wait_until(settled, f"{count} pods")
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.logs()}") from None

    def service(self, name="cache"):
        return self.get("service", name)["spec"]["clusterIP"]

    def fetch(self, address, path):
        return request(address, self.port, path)

    def fetch_at_once(self, addresses, path):
        with concurrent.futures.ThreadPoolExecutor(len(addresses)) as pool:
            return list(pool.map(lambda address: self.fetch(address, path), addresses))

    @contextlib.contextmanager
    def traffic(self, paths):
        """Asks the Service for each path in turn, and gives the list of paths and responses."""
        address, responses, stop = self.service(), [], threading.Event()

        def run():
            for path in paths:
                responses.append((path, request(address, 80, path)))
                if stop.wait(0.05):
                    return
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            yield responses
        finally:
            stop.set()
            thread.join()
