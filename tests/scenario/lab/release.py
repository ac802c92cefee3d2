"""The releases that today's build must stay compatible with, each built from git once."""
import contextlib
import fcntl
import os
import shutil
import subprocess
import unittest
from unittest import mock

from lab import core, varnish
from lab import release_interfaces as interfaces
from lab.core import BUILD, TOP, LabTest, shell
from lab.nginx import module
from lab.recommended import SETTINGS

# Oldest first, each with the settings that its setup wrote. A line here gives a release every
# test in tests/scenario/release/.
RELEASES = {
    "3d1551f": {},  # 0.1.0
    "a96888c": {"strategy": "cab-fp", "collapse": "5", "keep": "hot"},  # 0.2.0
}
OLDEST, *_, LATEST = RELEASES

STRATEGIES = ("cab", "cab-fp")
URLS = [f"http://example.test/{i}" for i in range(5000)]

GIT = ("git", "-c", f"safe.directory={TOP}", "-C", TOP)


class Build:
    """A source tree and the directory that it was built in."""

    def __init__(self, source, directory, settings):
        self.source, self.dir, self.settings = source, directory, settings
        self.libraries = directory / ".libs"
        self.helper = directory / "bin/peerd-squid-helper"
        self.vmod = self.libraries / "libvmod_peerd.so"
        self.nginx_module = directory / "nginx/ngx_http_peerd_module.so"

    @contextlib.contextmanager
    def selected(self):
        """Whatever the lab starts meanwhile comes from this build."""
        with mock.patch.object(core, "BUILD", self.dir), \
                mock.patch.object(varnish, "VMOD", self.vmod), \
                mock.patch.object(module, "MODULE", self.nginx_module):
            yield

    def supports(self, proxy):
        """A release has no module for a version of the proxy that came after it."""
        files = {"nginx": self.nginx_module, "varnish": self.vmod, "squid": self.helper}
        return files[proxy].exists()

    def run(self, *args, **options):
        with self.selected():
            return core.run(*args, **options)

    def install_headers(self, directory):
        """Puts them in DIRECTORY/cabdigest/."""
        shell("make", "-s", "-C", self.dir, "install-pkgincludeHEADERS", f"includedir={directory}")
        return directory


TODAY = Build(TOP, BUILD, SETTINGS)


def require_history(commit):
    if not (TOP / ".git").exists():
        raise unittest.SkipTest("this is not a git checkout")
    shallow = shell(*GIT, "rev-parse", "--is-shallow-repository").strip() == "true"
    if shallow and subprocess.run([*GIT, "cat-file", "-e", commit], capture_output=True).returncode:
        raise unittest.SkipTest(f"this shallow clone lacks {commit}; run git fetch --unshallow")


def compile_release(commit, source, configure_options):
    shutil.rmtree(source, ignore_errors=True)
    (source / "build").mkdir(parents=True)
    shell(*GIT, "archive", "--output", source / "source.tar", commit)
    shell("tar", "-xf", "source.tar", cwd=source)
    shell("autoreconf", "--install", cwd=source)
    shell("../configure", "--disable-dependency-tracking", *configure_options, cwd=source / "build")
    shell("make", "-s", f"-j{os.cpu_count()}", cwd=source / "build")


def build_release(commit, optimized=False):
    """Keeps it in BUILD/releases/. The tests do without optimization, which compiles sooner."""
    source = BUILD / "releases" / (f"{commit}-optimized" if optimized else commit)
    source.parent.mkdir(exist_ok=True)
    with open(source.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (source / "complete").exists():
            require_history(commit)
            compile_release(commit, source, [] if optimized else ["CFLAGS=-O0"])
            (source / "complete").touch()
    return Build(source, source / "build", RELEASES[commit])


class ReleaseChecks:
    """Tests of `self.release`, which for_each_release() makes into TestCases."""

    @classmethod
    def setUpClass(cls):
        cls.release = build_release(cls.commit)

    def start_old(self, peerd, *flags):
        with self.release.selected():
            return peerd.start(*flags)

    def assert_kept(self, released, today):
        self.assertTrue(released, "nothing was found to compare")
        self.assertEqual(sorted(released - today), [], "the release has these, and we do not")

    def assert_same_fields(self, *command, **options):
        self.assert_kept(*(interfaces.json_fields(build.run(*command, **options).stdout)
                           for build in (self.release, TODAY)))


def for_each_release(checks, namespace, since=OLDEST):
    commits = list(RELEASES)
    for commit in commits[commits.index(since):]:
        name = f"{checks.__name__}_{commit}"
        namespace[name] = type(name, (checks, LabTest),
                               {"commit": commit, "__module__": checks.__module__})
