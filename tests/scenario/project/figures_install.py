"""What `make install` and `make dist` give, used from outside the checkout."""
import json
import os
import pathlib
import re
import shutil
import socket
import tempfile
import unittest
from unittest import mock

from lab import core
from lab.core import BUILD, TOP, LabTest, run, shell, system_program
from lab.peerd import Peerd

PROGRAMS = {"peerd": "man8/peerd.8", "digestctl": "man1/digestctl.1",
            "digest-replay": "man1/digest-replay.1"}


def make(*args):
    return shell("make", "-s", "--no-print-directory", "-C", BUILD, *args)


def staged(root, variable):
    """Where a directory of the Makefile is under a DESTDIR."""
    return root / make(f"--eval=show:;@echo $({variable})", "show").strip().lstrip("/")


def options_of(program):
    return re.findall(r"^  (?:-\w, )?(--[\w-]+)", run(program, "--help").stdout, re.M)


class Installed(LabTest):
    @classmethod
    def setUpClass(cls):
        cls.root = pathlib.Path(tempfile.mkdtemp(prefix="installed-"))
        cls.addClassCleanup(shutil.rmtree, cls.root)
        make("install", f"DESTDIR={cls.root}")
        for name in "prefix", "libdir", "docdir", "mandir", "sysconfdir", "completiondir":
            setattr(cls, name, staged(cls.root, name))

    def setUp(self):
        super().setUp()
        patch = mock.patch.object(core, "BUILD", self.prefix)  # the lab now runs these programs
        patch.start()
        self.addCleanup(patch.stop)

    def test_two_daemons_peer_from_the_installed_config(self):
        settings = "-c", self.sysconfdir / "peerd.conf"
        a, b = (Peerd(self.lab, name, *settings, "--state-dir", self.lab.dir / f"{name}-state")
                for name in "ab")
        a.start()
        b.start("--sibling", f"a={a.url}")
        self.assertEqual(os.readlink(f"/proc/{b.process.pid}/exe"), str(self.prefix / "bin/peerd"))
        urls = [f"http://example.test/{n}" for n in range(100)]
        a.cache(urls)
        b.wait_to_know("a", urls)
        report = json.loads(run("digest-replay", "--generate", "20k", "--json").stdout)
        self.assertEqual(report["requests"], 20000)

    def test_a_program_builds_against_the_library(self):
        flags = shell("pkg-config", "--cflags", "--libs", "cabdigest",
                      PKG_CONFIG_PATH=self.libdir / "pkgconfig",
                      PKG_CONFIG_SYSROOT_DIR=self.root).split()
        strict = "cc", "-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror"
        shell(*strict, self.docdir / "examples/publish.c", "-o", self.lab.dir / "publish", *flags)
        self.assertIn("knows 5000 of 5000",
                      shell(self.lab.dir / "publish", LD_LIBRARY_PATH=self.libdir))

        headers = sorted((self.prefix / "include/cabdigest").glob("*.h"))
        shell(*strict, "-fsyntax-only", *headers)
        text = "".join(header.read_text() for header in headers)
        declared = set(re.findall(r"^(?!static|typedef)\w[\w *]*\b(cd_\w+)\(", text, re.M))
        exported = shell("nm", "-D", "--defined-only", self.libdir / "libcabdigest.so")
        self.assertEqual(set(re.findall(r"\bcd_\w+", exported)), declared)

    def test_the_config_shows_every_key_with_a_default_that_is_valid(self):
        text = (self.sysconfdir / "peerd.conf").read_text()
        shown = dict(re.findall(r"^#([\w-]+) = (.*)", text, re.M))
        self.assertEqual([f"--{key}" for key in shown], options_of("peerd")[4:])
        self.assertEqual(shown["budget"], "2.5")
        path = self.lab.dir / "defaults.conf"
        path.write_text("".join(f"{k} = {v}\n" for k, v in shown.items() if v[0] != "<"))
        run("peerd", "-c", path, "--check")

    def test_the_man_pages_have_every_option(self):
        system_program("scdoc")

        def entries(page):
            text = (self.mandir / page).read_text().replace("\\&", "").replace("\\-", "-")
            self.assertNotRegex(text, r"@\w+@")
            self.assertIn(str(self.docdir.relative_to(self.root)), text)
            return re.findall(r"^\\fB(?:-\w, )?([\w-]+)\\fR", text, re.M)

        for program, page in PROGRAMS.items():
            self.assertLessEqual(set(options_of(program)), set(entries(page)), page)
        self.assertLessEqual({option[2:] for option in options_of("peerd")[4:]},
                             set(entries("man5/peerd.conf.5")))
        self.assertLessEqual({"status", "inspect"}, set(entries("man1/digestctl.1")))

    def complete(self, *words):
        script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); "_cabdigest_$1"; '
                  'echo "${COMPREPLY[@]}"')
        return shell("bash", "-uc", script, self.completiondir / words[0], *words).split()

    def test_bash_completes_options_values_and_commands(self):
        for program in PROGRAMS:
            self.assertEqual(self.complete(program, "--"), options_of(program))
        for words, expected in [
                (("peerd", "--strategy", "cab-"), ["cab-fp"]),
                (("peerd", "--strategy", "=", "cab-"), ["cab-fp"]),
                (("peerd", "--budget", ""), []),
                (("peerd", "-c", f"{self.sysconfdir}/pe"), [f"{self.sysconfdir}/peerd.conf"]),
                (("digestctl", "-s", "x", "do"), ["doctor"]),
                (("digestctl", "config", "n"), ["nginx"]),
                (("digestctl", "lookup", ""), []),
                (("digest-replay", "--policy", "lru,w"), ["lru,w-tinylfu"]),
                (("digest-replay", f"{self.docdir}/REA"), [f"{self.docdir}/README"])]:
            self.assertEqual(self.complete(*words), expected, words)

    def test_the_unit_starts_and_reloads_peerd(self):
        """Runs its commands as systemd would, but for the sandbox."""
        unit = (self.prefix / "lib/systemd/system/peerd.service").read_text()
        commands = [re.sub(r"(?<!\S)/\S*/peerd", lambda path: f"{self.root}{path[0]}", line)
                    for line in re.findall(r"^Exec(?:Start|Reload)=(.*)", unit, re.M)]
        node = Peerd(self.lab, "unit")
        supervisor = self.lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        supervisor.bind(str(node.dir / "notify"))
        supervisor.settimeout(60)
        process = self.lab.spawn(
            [*commands[0].split(), "--socket", node.socket, "--listen", f"{node.host}:{node.port}",
             "--state-dir", node.dir / "state"], node.dir / "peerd.log",
            env=dict(os.environ, NOTIFY_SOCKET=supervisor.getsockname()))
        self.assertIn(b"READY=1", supervisor.recv(100))
        for command in commands[1:]:
            shell("sh", "-c", command, MAINPID=str(process.pid))
        process.wait_for(lambda: "reloaded" in process.output(), "the reload")

    def test_a_sites_config_outlives_install_and_uninstall(self):
        root = self.lab.dir / "root"
        settings = root / self.sysconfdir.relative_to(self.root) / "peerd.conf"
        settings.parent.mkdir(parents=True)
        settings.write_text("name = mine\n")
        make("install", f"DESTDIR={root}")
        make("uninstall", f"DESTDIR={root}")
        self.assertEqual([path for path in root.rglob("*") if not path.is_dir()], [settings])
        self.assertEqual(settings.read_text(), "name = mine\n")


class Tarball(LabTest):
    def test_it_has_every_file_of_the_repository(self):
        if not (TOP / ".git").exists():
            raise unittest.SkipTest("this is not a git checkout")
        tree = self.lab.dir / "dist"
        make("distdir", f"distdir={tree}")
        tracked = shell("git", "-c", f"safe.directory={TOP}", "-C", TOP, "ls-files").splitlines()
        self.assertEqual([name for name in tracked if not re.search(r"\.gitignore|^\.ci/", name)
                          and not (tree / name).exists()], [], "add these to a build.am")
