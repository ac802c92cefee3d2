"""Real proxies go on peering on the configuration that each release generated."""
import shutil
import time
from unittest import mock

from lab import release_interfaces as interfaces
from lab.core import wait_until
from lab.mixed import MixedMesh
from lab.release import TODAY, ReleaseChecks, for_each_release


class Checks(ReleaseChecks):
    def test_proxies_keep_peering_on_the_configuration_that_it_generated(self):
        with self.release.selected():
            # Release 0.1 has no VMOD from Varnish 7.3 on, so nobody has its VCL there.
            mesh = MixedMesh(self.lab, with_varnish=self.release.supports("varnish"),
                             wait=False)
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
                # Ratios are null until the feed has read of a miss.
                wait_until(lambda: (s := node.peerd.status())["requests"] > s["hits"], "a miss")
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


for_each_release(Checks, globals())
