"""The Helm chart, as far as it can be checked without a cluster. tests/cluster has the rest."""
import json
import re
import subprocess
import sys

from lab.core import TOP, LabTest, run, system_program
from lab.nginx.module import MODULE
from lab.recommended import SETTINGS
from lab.varnish import VMOD

CHART = TOP / "peerd/packaging/chart"
ORIGIN = "origin=http://127.0.0.1:1"
POD_FOLDERS = r"/(etc/peerd/secret|etc/proxy|run/peerd|run|var/\w+/\w+)/"
OWN_NGINX = """# http { in a comment
events {}
http
{
    map $uri $a { default "${uri}1"; }
    server { listen 8080; }
}
"""


def helm(*flags):
    return subprocess.run([system_program("helm"), *map(str, flags)], text=True,
                          capture_output=True)


def render(*flags):
    """The objects, by kind and name. Debian's PyYAML is for its own Python."""
    done = helm("template", "cache", CHART, *flags)
    assert done.returncode == 0, done.stderr
    convert = "import json, sys, yaml; json.dump(list(yaml.safe_load_all(sys.stdin)), sys.stdout)"
    for python in sys.executable, "/usr/bin/python3":
        parsed = subprocess.run([python, "-c", convert], input=done.stdout, text=True,
                                capture_output=True)
        if parsed.returncode == 0:
            return {(o["kind"], o["metadata"]["name"]): o for o in json.loads(parsed.stdout) if o}
    raise AssertionError(parsed.stderr)


class Chart(LabTest):
    def install(self, proxy, *flags):
        """Lays out a pod's files under the lab's directory, as its sidecar would."""
        files = render("--set", f"proxy={proxy}", *flags)["ConfigMap", "cache"]["data"]
        pod = self.lab.new_dir(f"{proxy}-{len(list(self.lab.dir.iterdir()))}")
        for name, text in files.items():
            (pod / name).write_text(re.sub(POD_FOLDERS, f"{pod}/", text))
        for name in "secret", "purge-token":
            (pod / name).touch(0o640)
            (pod / name).write_text(name * 8)
        run("peerd", "--check", "-c", pod / "peerd.conf")
        lines = run("digestctl", "config", "-c", pod / "peerd.conf", proxy).stdout
        (pod / "proxy.conf").write_text(re.sub(r'"[^"]*libvmod_peerd.so"', f'"{VMOD}"', lines))
        return pod

    def assert_accepted(self, *command):
        done = subprocess.run([*map(str, command)], text=True, capture_output=True)
        self.assertEqual(done.returncode, 0, done.stderr[-2000:])

    def test_nginx_accepts_its_configuration_and_ones_own(self):
        own = self.lab.dir / "own.conf"
        own.write_text(OWN_NGINX)
        for flags in ("--set", ORIGIN), ("--set-file", f"config={own}"):
            pod = self.install("nginx", *flags)
            self.assert_accepted(system_program("nginx"), "-t", "-e", "stderr", "-c",
                                 pod / "nginx.conf", "-g", f"load_module {MODULE};")
        self.assertEqual((pod / "nginx.conf").read_text(),
                         OWN_NGINX.replace("http\n{", f"http\n{{ include {pod}/proxy.conf;"))

    def test_varnish_compiles_its_vcl(self):
        pod = self.install("varnish", "--set", ORIGIN)
        self.assert_accepted(system_program("varnishd"), "-C", "-j", "none", "-n", pod / "work",
                             "-f", pod / "main.vcl")

    def test_peerd_has_the_settings_of_setup_but_refills(self):
        values = self.lab.dir / "values.yaml"
        values.write_text("generation: 20261225\npeerd: {settings: {zone-cost: 100}}")
        conf = (self.install("nginx", "--set", ORIGIN, "-f", values) / "peerd.conf").read_text()
        wanted = SETTINGS | {"on-empty": "warm", "generation": "20261225", "zone-cost": "100"}
        self.assertLessEqual(wanted.items(), dict(re.findall(r"(\S+) = (.*)", conf)).items())

    def test_pods_are_restricted(self):
        for values, kind in (("proxy=nginx", "Deployment"),
                             ("proxy=varnish,persistence.enabled=true", "StatefulSet")):
            objects = render("--set", f"{ORIGIN},{values},autoscaling.enabled=true")
            spec = objects[kind, "cache"]["spec"]
            self.assertNotIn("replicas", spec)
            self.assertEqual(objects["HorizontalPodAutoscaler", "cache"]["spec"]["scaleTargetRef"],
                             {"apiVersion": "apps/v1", "kind": kind, "name": "cache"})
            pod = spec["template"]["spec"]
            self.assertIs(pod["securityContext"]["runAsNonRoot"], True)
            self.assertEqual(pod["securityContext"]["seccompProfile"], {"type": "RuntimeDefault"})
            for container in pod["initContainers"] + pod["containers"]:
                self.assertEqual(container["securityContext"], {
                    "allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True,
                    "capabilities": {"drop": ["ALL"]}})

    def test_optional_objects(self):
        kinds = {kind for kind, _ in render("--set", ORIGIN)}
        self.assertEqual(kinds, {"ConfigMap", "Deployment", "NetworkPolicy", "PodDisruptionBudget",
                                 "Secret", "Service"})
        changed = render("--set", f"{ORIGIN},serviceMonitor.enabled=true,existingSecret=mine")
        self.assertEqual({kind for kind, _ in changed} ^ kinds, {"Secret", "ServiceMonitor"})
        self.assertEqual(helm("lint", "--strict", CHART, "--set", ORIGIN).returncode, 0)

    def test_bad_values_are_refused_with_their_cause(self):
        for values, cause in (("replicas=2", "give either"), (f"{ORIGIN},config=a", "give either"),
                              ("origin=http://a;b", "origin"), (f"{ORIGIN},replcas=2", "replcas"),
                              ("origin=https://a,proxy=varnish", "no TLS"),
                              (f"{ORIGIN},generation=a\nb", "generation")):
            done = helm("template", CHART, "--set", values)
            self.assertNotEqual(done.returncode, 0, values)
            self.assertIn(cause, done.stderr)
