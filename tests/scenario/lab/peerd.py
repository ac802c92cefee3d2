"""A peerd, and the ways to talk to it."""
import http.client
import json
import os
import socket

from lab.core import accepts, free_port, program, run, wait_until


class Peerd:
    """Has its addresses from the first, so that siblings can name each other before any starts."""

    def __init__(self, lab, name, *flags):
        self.lab, self.name, self.flags = lab, name, list(flags)
        self.dir = lab.new_dir(name)
        self.host = lab.new_host()
        self.port = free_port(self.host)
        self.url = f"http://{self.host}:{self.port}"
        self.socket = str(self.dir / "peerd.sock")
        self.process = None
        lab.callback(self.stop)

    def start(self, *flags):
        # A proxy's host often has http_proxy set. Siblings must not be reached through it.
        env = dict(os.environ, http_proxy=f"http://{self.host}:9", no_proxy="")
        self.process = self.lab.spawn(
            [program("peerd"), "--name", self.name, "--listen", f"{self.host}:{self.port}",
             "--socket", self.socket, *self.flags, *flags], self.dir / "peerd.log", env=env)
        self.lab.callback(self.stop)
        self.process.wait_for(lambda: accepts(self.socket, socket.AF_UNIX), "peerd's socket")
        return self

    def stop(self):
        """Fails the test if the daemon has crashed, or ends badly."""
        process, self.process = self.process, None
        if process and process.stop() != 0:
            raise AssertionError(f"peerd {self.name} ended badly:\n{process.output()}")

    def kill(self):
        self.process.kill()
        self.process = None

    def log(self):
        return (self.dir / "peerd.log").read_text(errors="replace")

    def ctl(self, *args, **options):
        return run("digestctl", "-s", self.socket, *args, **options)

    def status(self):
        """Tests poll this, so it asks the socket and does not start digestctl."""
        with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as replies:
            link.settimeout(30)
            link.connect(self.socket)
            link.sendall(b"status\n")
            reply = replies.readline()
        assert reply.startswith(b"ok "), reply
        return json.loads(reply[len(b"ok "):])

    def sibling(self, name):
        return next(s for s in self.status()["siblings"] if s["name"] == name)

    def feed(self, lines):
        self.ctl("feed", stdin="".join(line + "\n" for line in lines))

    def cache(self, urls):
        """Reports a miss, then an admission, for each."""
        self.feed(f"{verb} {url}" for url in urls for verb in ("get", "add"))

    def lookup(self, urls):
        """The names for each URL, as lists."""
        lines = self.ctl("lookup", "-", stdin="".join(u + "\n" for u in urls)).stdout.splitlines()
        return [[] if line.endswith("\t-") else line.split("\t")[1].split(",") for line in lines]

    def wait_to_know(self, sibling, urls, timeout=30):
        wait_until(lambda: all(sibling in names for names in self.lookup(urls)),
                   f"{self.name} to learn what {sibling} has", timeout)

    def wait_for_siblings(self):
        wait_until(lambda: all(s["state"] == "up" for s in self.status()["siblings"]),
                   f"the siblings of {self.name}")

    def connect(self):
        """A raw connection to the unix socket, closed with the lab."""
        connection = self.lab.enter_context(socket.socket(socket.AF_UNIX))
        connection.settimeout(30)
        connection.connect(self.socket)
        return connection

    def http(self, path, headers=None, method="GET"):
        """The response, with its body in `.body`."""
        connection = http.client.HTTPConnection(self.host, self.port, timeout=30)
        try:
            connection.request(method, path, headers=headers or {})
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()
