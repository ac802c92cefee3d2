"""Who gets a digest: the secret, the allow-list, TLS, the socket's permissions, and the limits."""
import hashlib
import hmac
import http.client
import json
import os
import re
import shutil
import socket
import stat
import subprocess

from lab.core import LabTest, free_port, program, run, system_program, wait_until
from lab.peerd import Peerd
from lab.servers import Relay, Scripted

URLS = [f"http://example.test/{i}" for i in range(20)]
OLD, NEW = "old secret, long enough to pass", "new secret, long enough to pass"


def proof(secret, role, challenge, nonce, path):
    """As doc/security.md specifies it."""
    return hmac.new(hashlib.sha256(secret.encode()).digest(),
                    "\n".join([role, challenge, nonce, path]).encode(), "sha256").hexdigest()


class Access(LabTest):
    def node(self, name, *flags, secrets=None, follows=None):
        peerd = Peerd(self.lab, name, "--budget", 100, *flags)
        if secrets:
            self.write_secrets(peerd, secrets)
            peerd.flags += ["--secret-file", peerd.dir / "secret"]
        if follows:
            peerd.flags += ["--sibling", f"A={follows}"]
        return peerd.start()

    def write_secrets(self, peerd, text):
        (peerd.dir / "secret").write_bytes(text.encode())
        (peerd.dir / "secret").chmod(0o600)

    def expect_refusal(self, reader, cause):
        wait_until(lambda: re.search(cause, reader.sibling("A")["error"] or ""), cause)
        self.assertEqual(reader.lookup(URLS), [[]] * len(URLS))


class Secret(Access):
    def test_only_the_same_secret_gets_the_digest_and_it_never_shows(self):
        a = self.node("A", secrets=OLD + "\n")
        a.cache(URLS)
        seen = []
        relay = Relay(self.lab, a)
        relay.tamper = lambda data: seen.append(data) or data
        right = self.node("right", secrets=f"\ufeff{OLD}\r\n\r\n", follows=relay.url)
        right.wait_to_know("A", URLS)
        self.assertEqual(right.sibling("A")["failures"], 0)
        wrong = self.node("wrong", secrets=NEW, follows=a.url)
        self.expect_refusal(wrong, "the secrets differ")
        self.expect_refusal(self.node("none", follows=a.url), "secret is needed")

        for path in ("/v1/digest", "/v1/stream", "/v1/patch?since=0-0"):
            self.assertEqual(a.http(path).status, 401)
        self.assertEqual([a.http(p).status for p in ("/healthz", "/metrics")], [200, 200])
        self.assertEqual(a.log().count("refused /v1/stream"), 1)
        for peerd in (a, right, wrong):
            shown = peerd.log() + json.dumps(peerd.status()) + str(seen)
            self.assertNotIn("long enough", shown)

    def test_a_reader_refuses_a_publisher_that_cannot_prove_it(self):
        a = self.node("A")
        a.cache(URLS)
        self.expect_refusal(self.node("B", secrets=OLD, follows=a.url), "did not prove")

        impostor = Scripted(self.lab, b"HTTP/1.1 401 X\r\nWWW-Authenticate: Cabdigest challenge=ab"
                                      b"\r\nConnection: close\r\n\r\n")
        impostor.after = {"Authorization": b"HTTP/1.1 200 OK\r\nAuthentication-Info: proof="
                          + b"0" * 64 + b"\r\n\r\n" + a.http("/v1/digest").body}
        self.expect_refusal(self.node("C", secrets=OLD, follows=impostor.url), "did not prove")
        self.assertNotIn("long enough", str(impostor.requests))

    def test_a_proof_serves_once_for_one_path_and_one_run(self):
        a = self.node("A", secrets=OLD)

        def authorise():
            challenge = a.http("/v1/digest").headers["WWW-Authenticate"].split("=")[1]
            signed = challenge, "ab" * 16, "/v1/digest"
            return signed, {"Authorization": "Cabdigest challenge=%s, nonce=%s, proof=%s" % (
                *signed[:2], proof(OLD, "reader", *signed))}
        signed, header = authorise()
        self.assertEqual(a.http("/v1/stream", header).status, 401)
        response = a.http("/v1/digest", header)
        self.assertEqual(response.headers["Authentication-Info"],
                         "proof=" + proof(OLD, "publisher", *signed))
        self.assertEqual(a.http("/v1/digest", header).status, 401)

        _, unused = authorise()
        a.stop()
        a.start()
        for _ in range(10):
            authorise()
        self.assertEqual(a.http("/v1/digest", unused).status, 401)

    def test_a_rotation_loses_no_copy_and_shuts_out_the_old_secret(self):
        a = self.node("A", "--capacity", 10000, secrets=OLD)
        b, left_behind = (self.node(name, secrets=OLD, follows=a.url) for name in "BC")
        left_behind.wait_for_siblings()
        steps = [(a, f"{NEW}\n{OLD}"), (b, f"{OLD}\n{NEW}"), (a, NEW), (b, NEW)]
        for i, (peerd, text) in enumerate(steps):
            self.write_secrets(peerd, text)
            peerd.ctl("reload")
            a.cache(URLS[5 * i:5 * i + 5])
            b.wait_to_know("A", URLS[:5 * i + 5])
        self.assertEqual(a.status()["joins"], 2)  # one for each reader, at its start
        wait_until(lambda: "differ" in (left_behind.sibling("A")["error"] or ""), "C's refusal")

    def test_a_bad_secret_file_is_named_and_not_quoted(self):
        for text, cause in (("\n", "is empty"), (f"{OLD}\n{NEW}\n{OLD}x\n", "more than 2")):
            (self.lab.dir / "secret").write_text(text)
            error = run("peerd", "--check", "--secret-file", self.lab.dir / "secret",
                        expect=1).stderr
            self.assertIn(cause, error)
            self.assertNotIn("long enough", error)


class Addresses(Access):
    def status_from(self, source, peerd, path, headers=None):
        connection = http.client.HTTPConnection(peerd.host, peerd.port, source_address=(source, 0))
        self.addCleanup(connection.close)
        connection.request("GET", path, headers=headers or {})
        return connection.getresponse().status

    def test_the_allow_list(self):
        a = self.node("A", "--allow", "2001:db8::/32, 127.0.0.64/27")
        for source, status in (("127.0.0.64", 200), ("127.0.0.95", 200), ("127.0.0.96", 403)):
            self.assertEqual(self.status_from(source, a, "/v1/digest"), status)
        self.expect_refusal(self.node("B", follows=a.url), "not in the allow-list")

    def test_a_proxy_on_this_host_does_not_lend_its_clients_the_lookup(self):
        a = self.node("A", secrets=OLD)
        self.assertEqual(self.status_from("127.0.0.1", a, "/v1/lookup?url=x"), 200)
        self.assertEqual(self.status_from("127.0.0.1", a, "/v1/lookup?url=x", {"Via": "p"}), 401)

    def test_listening_beyond_loopback_needs_a_guard_or_consent(self):
        (self.lab.dir / "secret").write_text(OLD)
        for flag, address in (("--listen", "0.0.0.0:1"), ("--plain-listen", "[::]:1")):
            check = ["peerd", "--check", flag, address]  # which opens no port
            self.assertIn("refusing to listen", run(*check, expect=1).stderr)
            for guard in (["--insecure"], ["--allow", "::1"],
                          ["--secret-file", self.lab.dir / "secret"]):
                run(*check, *guard)

    def test_connections_past_the_limit_are_told_so_and_idle_ones_closed(self):
        a = self.node("A", "--max-connections", 3, "--idle-timeout", 3)
        idle = [self.lab.enter_context(socket.create_connection((a.host, a.port), 30))
                for _ in range(3)]
        self.assertIn(b"max-connections", a.http("/healthz").body)
        self.assertEqual([connection.recv(1) for connection in idle], [b""] * 3)
        wait_until(lambda: a.http("/healthz").status == 200, "room")
        for _ in range(3):
            a.connect()
        self.assertIn(b"too many connections", a.connect().recv(100))

    def test_other_users_may_ask_but_not_change(self):
        if os.geteuid() != 0:
            self.skipTest("only root can be another user")
        digestctl = shutil.copy(program("digestctl"), self.lab.dir)

        def as_nobody(peerd, *args):
            return subprocess.run([digestctl, "-s", peerd.socket, *args], user=65534, group=65534,
                                  extra_groups=[4242], capture_output=True, text=True).stderr
        a = self.node("A")
        self.assertEqual(as_nobody(a, "lookup", "http://h/"), "")
        for order in (["purge", "http://h/"], ["reload"]):
            self.assertIn("only root", as_nobody(a, *order))
        b = self.node("B", "--socket-owner", ":4242", "--socket-mode", "0660")
        self.assertEqual(as_nobody(b, "purge", "http://h/"), "")
        info = os.stat(b.socket)
        self.assertEqual((info.st_gid, stat.S_IMODE(info.st_mode)), (4242, 0o660))
        self.assertEqual([a.status()["purges"], b.status()["purges"]], [0, 1])


class Tls(Access):
    def certificate(self, name, authority=None, address=None):
        key, cert = self.lab.dir / f"{name}.key", self.lab.dir / f"{name}.pem"
        signing = ["-CA", authority[1], "-CAkey", authority[3], "-addext",
                   f"subjectAltName=IP:{address}", "-addext", "basicConstraints=CA:FALSE"] \
            if authority else []
        subprocess.run([system_program("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}", "-keyout", key,
                        "-out", cert, *signing], check=True, capture_output=True)
        return ["--tls-cert", cert, "--tls-key", key]

    def test_both_roles_verify(self):
        ours, theirs = self.certificate("ours"), self.certificate("theirs")
        trust = ["--tls-ca", ours[1]]
        a = Peerd(self.lab, "A", *trust)
        plain_port = free_port(a.host)
        a.start(*self.certificate("a", ours, a.host), "--plain-listen", f"{a.host}:{plain_port}")
        a.cache(URLS)
        url = a.url.replace("http:", "https:")
        member = self.certificate("member", ours, "127.0.0.1")
        self.node("B", *trust, *member, follows=url).wait_to_know("A", URLS)

        stranger = self.certificate("stranger", theirs, "127.0.0.1")
        self.expect_refusal(self.node("C", *trust, *stranger, follows=url), "certificate")
        self.expect_refusal(self.node("D", *trust, follows=url), "a certificate from an authority")
        self.expect_refusal(self.node("E", "--tls-ca", theirs[1], *member, follows=url),
                            "unable to get local issuer|self-signed certificate")
        other_name = Relay(self.lab, a).url.replace("http:", "https:")
        self.expect_refusal(self.node("F", *trust, *member, follows=other_name), "subject name")
        self.expect_refusal(self.node("G", follows=f"http://{a.host}:{plain_port}"), "needs https")

        mismatched = [*member[:2], *stranger[2:]]
        self.assertIn("cannot be used", run("peerd", "--check", *mismatched, expect=1).stderr)
