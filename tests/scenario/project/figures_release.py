"""Today's build against each release: what users stored still opens, and what they wrote runs."""
import random
import re
import shutil
import time
from unittest import mock

from lab import release_interfaces as interfaces
from lab.core import LabTest, run, shell, wait_until
from lab.mixed import MixedMesh
from lab.peerd import Peerd
from lab.release import RELEASES, TODAY, build_release
from lab.traces import lru_events, zipf

STRATEGIES = ("cab", "cab-fp")
URLS = [f"http://example.test/{i}" for i in range(5000)]
CONTROLLER = ("strategy", "capacity", "size_bits", "interval", "mode", "segment_progress")

# A higher limit accepts all that the lower one did. This one is now the library's.
RAISED_LIMITS = {"--max-digest defaults to 256M": "--max-digest defaults to 268435456"}


class Checks:
    """Becomes one TestCase for each release, at the end of this file."""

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

    # What users stored

    def test_its_state_directory_opens_whole(self):
        events, cached = lru_events([URLS[n] for n in zipf(25000, len(URLS), seed=3)], 1000)
        purged, other = "http://example.test/purged", "http://example.test/other"
        holder = Peerd(self.lab, "holder").start()
        holder.cache([purged, other])
        for strategy in STRATEGIES:
            with self.subTest(strategy):
                node = Peerd(self.lab, strategy, "--strategy", strategy, "--capacity", 1000)
                state = node.dir / "state"
                self.start_old(node, "--state-dir", state).feed([*events, f"purge {purged}"])
                node.stop()
                shutil.copytree(state, node.dir / "copy")
                expected = self.start_old(node, "--state-dir", node.dir / "copy").status()
                node.stop()

                status = node.start("--state-dir", state,
                                    "--sibling", f"holder={holder.url}").status()
                self.assertEqual([status[field] for field in CONTROLLER],
                                 [expected[field] for field in CONTROLLER])
                self.assertGreater(status["segment_progress"], 0)
                self.assertEqual((status["objects"], status["purges_held"]), (1000, 1))
                node.feed(f"get {url}" for url in cached)
                self.assertEqual(node.status()["hits"] - status["hits"], 1000)
                node.wait_to_know("holder", [other])
                self.assertEqual(node.lookup([purged]), [[]])
                self.assertEqual(list(state.glob("*damaged*")), [])

    def test_the_state_that_it_left_at_a_crash_opens_with_its_expiry_times(self):
        node = Peerd(self.lab, "A", "--state-dir", self.lab.dir / "state")
        self.start_old(node).feed([
            *(f"add-until {int(time.time()) + 86400} {url}" for url in URLS[:100]),
            *(f"del {url}" for url in URLS[:10]),
            f"add-until {int(time.time()) + 3} {URLS[100]}",
            "add key:" + b"the last change.".hex()])
        wait_until(lambda: b"the last change." in (self.lab.dir / "state/state").read_bytes(),
                   "the release to write its changes")
        node.kill()
        node.start()
        wait_until(lambda: node.status()["objects"] == 91, "one object to expire")
        node.feed(f"get {url}" for url in URLS[10:100])
        self.assertEqual(node.status()["hits"], 90)

    def test_its_saved_digests_open(self):
        for strategy in STRATEGIES:
            with self.subTest(strategy):
                node = self.start_old(Peerd(self.lab, strategy, "--strategy", strategy,
                                            "--capacity", 2000))
                node.cache(URLS[:1000])
                full = node.http("/v1/digest")
                node.cache(URLS[1000:1010])
                patch = node.http("/v1/patch?since=" + full.headers["ETag"].strip('"'))
                saved = node.dir / "saved"
                saved.write_bytes(full.body + patch.body)
                old, new = (build.run("digestctl", "inspect", saved, "--test", "-",
                                      stdin="\n".join(URLS)).stdout.splitlines()
                            for build in (self.release, TODAY))
                self.assertEqual(new[:1010], [f"{url}\t1" for url in URLS[:1010]])
                self.assertTrue(new == old, "some false positives differ")
                self.assert_same_fields("digestctl", "inspect", "--json", saved)

    # A mesh in the middle of an upgrade

    def test_old_and_new_nodes_follow_each_other_with_a_secret(self):
        secret = self.lab.dir / "secret"
        secret.write_text(random.randbytes(32).hex() + "\n")
        secret.chmod(0o600)
        for strategy in STRATEGIES:
            old, new = (Peerd(self.lab, f"{age}-{strategy}", "--strategy", strategy,
                              "--capacity", 2000, "--secret-file", secret)
                        for age in ("old", "new"))
            self.start_old(old, "--sibling", f"{new.name}={new.url}")
            new.start("--sibling", f"{old.name}={old.url}")
            for publisher, reader in (old, new), (new, old):
                with self.subTest(publisher=publisher.name):
                    self.assertEqual(publisher.http("/v1/digest").status, 401)
                    self.check_follows(publisher, reader)

    def check_follows(self, publisher, reader):
        def publish(events, cached):
            publisher.feed([*events, *[f"get {cached[0]}"] * 1000])  # requests pay for updates
            reader.wait_to_know(publisher.name, cached)

        reader.wait_for_siblings()
        publish([f"add {url}" for url in URLS[:500]], URLS[:500])
        before = reader.sibling(publisher.name)
        for n in range(5):
            publish([f"del {URLS[n]}", f"add {URLS[500 + n]}"], URLS[n + 1:501 + n])
        after = reader.sibling(publisher.name)
        self.assertGreater(after["patches"], before["patches"])
        self.assertEqual((after["state"], after["failures"]), ("up", before["failures"]))

        reader.ctl("resync", publisher.name)
        wait_until(lambda: reader.sibling(publisher.name)["full_digests"] > after["full_digests"],
                   "a full digest")
        reader.wait_to_know(publisher.name, URLS[5:505])

    def test_proxies_keep_peering_on_the_configuration_that_it_generated(self):
        with self.release.selected():
            # Release 0.1 has no VMOD from Varnish 7.3 on, so nobody has its VCL there.
            mesh = MixedMesh(self.lab, with_varnish=self.release.vmod.exists(), wait=False)
            squid, nginx, *varnishes = mesh.nodes
            self.check_peering(mesh, "released")
            configs = {node: node.peerd.ctl("config", node.name) for node in mesh.nodes}
            released = {node: self.reports(node.peerd) for node in mesh.nodes}

        # First peerd alone is restarted, so the proxies still run the old helper and VMOD.
        for node in mesh.nodes:
            node.peerd.stop()
            node.peerd.start()
        self.check_peering(mesh, "new-peerd")
        for node in mesh.nodes:
            with self.subTest(node.name):
                self.assert_kept(released[node], self.reports(node.peerd))

        squid.kill()
        for varnish in varnishes:
            varnish.process.kill()
        for node, path in zip((squid, *varnishes), (TODAY.helper, TODAY.vmod)):
            (node.dir / path.name).unlink()
            shutil.copy(path, node.dir)
            with mock.patch.object(node.peerd, "ctl", return_value=configs[node]):
                node.start()
        self.assertEqual([squid.read("peerd.conf"), nginx.read("peerd.conf"),
                          *((varnish.dir / "peerd.vcl").read_text() for varnish in varnishes)],
                         [config.stdout for config in configs.values()])
        self.check_peering(mesh, "new-files")

    def check_peering(self, mesh, stage):
        """Each proxy gets objects from each other one, and a false hit costs one origin fetch."""
        def shares(holder, asker):
            """A proxy that has lost peerd or a sibling takes a moment to try it again."""
            paths = mesh.warm(holder, asker, f"{stage}/{time.monotonic_ns()}", 3)
            return mesh.origin.cost(asker, paths) == 0

        for node in mesh.nodes:
            node.peerd.wait_for_siblings()
        for holder, asker in mesh.pairs:
            wait_until(lambda: shares(holder, asker),
                       f"{asker.name} to fetch from {holder.name} ({stage})", 60)
            absent = mesh.claim(holder, asker, [f"/{stage}/absent/{holder.name}/{asker.name}"])
            self.assertEqual(mesh.origin.cost(asker, absent), 1)

    def reports(self, peerd):
        """Beside a proxy, the status and the metrics also cover its feed."""
        return interfaces.json_fields(peerd.ctl("status", "--json").stdout) | \
            {fact for fact in interfaces.metrics(peerd) if "{" not in fact}

    # What users wrote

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
        page = (self.release.source / "doc/other-proxies.md").read_text()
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


for commit in RELEASES:
    name = f"Release_{commit}"
    globals()[name] = type(name, (Checks, LabTest), {"commit": commit})
