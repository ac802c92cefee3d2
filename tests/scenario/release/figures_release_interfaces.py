"""What users wrote for each release still runs: flags, settings, scripts and programs."""
import re
import time

from lab import release_interfaces as interfaces
from lab.core import run, shell, wait_until
from lab.peerd import Peerd
from lab.release import TODAY, URLS, ReleaseChecks, for_each_release

# A higher limit accepts all that the lower one did. This one is now the library's.
RAISED_LIMITS = {"--max-digest defaults to 256M": "--max-digest defaults to 268435456"}


class Checks(ReleaseChecks):
    def test_its_flags_and_commands_remain(self):
        for program in "peerd", "digestctl", "digest-replay":
            with self.subTest(program):
                released = interfaces.options(self.release, program)
                self.assert_kept({RAISED_LIMITS.get(option, option) for option in released},
                                 interfaces.options(TODAY, program))

    def test_its_config_keys_remain(self):
        def check(text, expect):
            (self.lab.dir / "peerd.conf").write_text(text)
            return run("peerd", "-c", self.lab.dir / "peerd.conf", "--check", expect=expect).stderr

        example = (self.release.dir / "doc/examples/peerd.conf").read_text()
        settings = dict(re.findall(r"^#([\w-]+) = (.*)", example, re.M))
        self.assertIn("budget", settings)
        check("".join(f"{k} = {v}\n" for k, v in settings.items() if v[0] != "<"), expect=0)
        self.assertIn("no setting", check("never-a-key = 1\n", expect=1))
        for key in settings:
            self.assertNotIn("no setting", check(f"{key} = 1\n", expect=None))

    def test_its_json_fields_routes_and_metrics_remain(self):
        holder = Peerd(self.lab, "holder").start()
        holder.cache(URLS[:10])
        node = Peerd(self.lab, "A", "--sibling", f"holder={holder.url}",
                     "--sibling", f"down={Peerd(self.lab, 'down').url}")

        def describe(daemon, client):
            with daemon.selected():
                node.start("--state-dir", node.dir / f"state-{time.monotonic_ns()}")
            node.cache(URLS[10:20])
            node.wait_to_know("holder", URLS[:10])
            wait_until(lambda: node.sibling("down")["error"], "a connection to fail")
            facts = interfaces.metrics(node)
            with client.selected():
                for command, *args in ["status"], ["siblings"], ["doctor"], ["lookup", URLS[0]], \
                        ["watch", "--count", 1, "--interval", 0.1]:
                    text = node.ctl(command, "--json", *args, expect=None).stdout
                    facts |= {f"{command} {field}" for field in interfaces.json_fields(text)}
            for route in "/", "/healthz", "/metrics", "/v1/status", "/v1/history", "/v1/digest", \
                    f"/v1/lookup?url={URLS[0]}":
                response = node.http(route)
                facts.add(f"{route} {response.status} {response.headers['Content-Type']}")
                if route.startswith(("/v1/status", "/v1/lookup")):
                    facts |= {f"{route} {field}" for field in interfaces.json_fields(response.body)}
            node.stop()
            return facts

        released = describe(self.release, self.release)
        self.assert_kept(released, describe(TODAY, TODAY))
        self.assert_kept(released, describe(TODAY, self.release))

    def test_the_fields_of_its_replay_reports_remain(self):
        workload = "digest-replay", "--generate", "20k", "--capacity", 500, "--rate", 1
        for flags in ["--timeline"], ["--staleness"], ["--nodes", 3], ["--strategy", "best-static"]:
            with self.subTest(flags):
                self.assert_same_fields(*workload, "--json", *flags)
                old, new = (build.run(*workload, "--csv", *flags).stdout.splitlines()[0].split(",")
                            for build in (self.release, TODAY))
                self.assertEqual(new[:len(old)], old)

    def compile(self, source, headers_of, *flags):
        directory = self.lab.new_dir(f"program-{time.monotonic_ns()}")
        (directory / "main.c").write_text(source)
        shell("cc", "-I", headers_of.install_headers(directory), "main.c", *flags, cwd=directory)
        return directory / "a.out"

    def run_on_todays_library(self, source, library, *args, stdin=""):
        """Builds a program on the release alone, then swaps the shared library under it."""
        program = self.compile(source, self.release, "-L", self.release.libraries, f"-l{library}")
        env = {"LD_LIBRARY_PATH": str(TODAY.libraries), "LD_BIND_NOW": "1"}
        self.assertIn(f"=> {TODAY.libraries}/lib{library}.so.0 ", shell("ldd", program, **env))
        return shell(program, *args, stdin=stdin, **env)

    def test_its_example_runs_on_todays_libcabdigest(self):
        source = (self.release.source / "doc/examples/publish.c").read_text()
        self.assertIn("knows 5000 of 5000", self.run_on_todays_library(source, "cabdigest"))

    def test_its_example_runs_on_todays_libpeerd_client(self):
        page = next(self.release.source.glob("doc/**/other-proxies.md")).read_text()
        source = re.search("```c\n(.*?)```", page, re.S)[1]
        holder = Peerd(self.lab, "holder").start()
        asker = Peerd(self.lab, "asker", "--sibling", f"holder={holder.url}").start()
        self.run_on_todays_library(source, "peerd-client", holder.socket, *URLS[:2])
        asker.wait_to_know("holder", URLS[:2])
        self.assertEqual(self.run_on_todays_library(source, "peerd-client", asker.socket,
                                                    stdin=URLS[0]),
                         f"ask holder at {holder.host}:3128\n")

    def test_its_exported_symbols_remain(self):
        for library in "libcabdigest.so.0", "libpeerd-client.so.0":
            self.assert_kept(interfaces.symbols(self.release.libraries / library),
                             interfaces.symbols(TODAY.libraries / library))

    def test_its_prototypes_constants_and_struct_layouts_remain(self):
        source = interfaces.layout_program(self.release.install_headers(self.lab.dir))
        old, new = (set(shell(self.compile(source, build)).splitlines())
                    for build in (self.release, TODAY))
        self.assertIn("offsetof(cd_error, text) = 4", old)
        self.assert_kept(old, new)


for_each_release(Checks, globals())
