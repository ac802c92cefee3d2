"""Debian systems that boot systemd, on a bridge. run.sh gives this its namespaces."""
import contextlib
import os
import pathlib
import shutil
import subprocess
import tempfile

from lab.core import shell, wait_until

ROOTS, PACKAGES, CGROUP = (pathlib.Path(os.environ[name])
                           for name in ("ROOTS", "PACKAGES", "CGROUP"))
BOOT = pathlib.Path(__file__).with_name("boot.sh")
OWN_ADDRESS = "192.0.2.1"
ENVIRONMENT = ["PATH=/usr/sbin:/usr/bin:/sbin:/bin", "LANG=C.UTF-8",
               "DEBIAN_FRONTEND=noninteractive"]


def make_bridge():
    shell("mount", "-t", "tmpfs", "tmpfs", "/run")  # for the names of network namespaces
    shell("ip", "-batch", "-", stdin=f"""link set lo up
        link add bridge0 type bridge
        address add {OWN_ADDRESS}/24 dev bridge0
        link set bridge0 up\n""")


class Network(contextlib.ExitStack):
    """Machines that end with it, and share one hosts file in place of DNS."""

    def __init__(self):
        super().__init__()
        self.dir = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory(dir=ROOTS)))
        self.hosts = self.dir / "hosts"
        self.hosts.write_text("127.0.0.1 localhost\n")
        self.hosts.chmod(0o644)

    def new_host(self):
        """Where the lab's servers listen."""
        return OWN_ADDRESS

    def add_name(self, name, address):
        with self.hosts.open("a") as hosts:
            print(address, name, file=hosts)

    def boot(self, name, address, *layers):
        self.add_name(name, address)
        machine = Machine(self, name, address, [*layers, ROOTS / "base"])
        self.callback(machine.halt)
        return machine

    def layer_with(self, package):
        """What installing one of Debian's packages adds to the base system."""
        layer = ROOTS / package
        if not layer.exists():
            machine = self.boot("installer", "192.0.2.2")
            machine.wait_for_boot()
            machine.run(f"apt-get -qq install {package}")
            machine.halt()
            (machine.dir / "upper").rename(layer)
        return layer


class Machine:
    def __init__(self, network, name, address, layers):
        self.name, self.address = name, address
        self.transcript = []
        self.dir = network.dir / name
        self.dir.mkdir()
        self.id = os.urandom(4).hex()
        self._connect()
        cgroup = CGROUP / self.id
        cgroup.mkdir()
        self.unshare = subprocess.Popen(
            ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', cgroup,
             "nsenter", f"--net=/run/netns/{self.id}",
             "unshare", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--fork", "--kill-child",
             BOOT, name, self.dir, ":".join(map(str, layers)), network.hosts, PACKAGES],
            stdin=subprocess.DEVNULL, start_new_session=True)
        find_child = ["pgrep", "--parent", str(self.unshare.pid)]
        self.pid = int(wait_until(lambda: subprocess.run(find_child, capture_output=True).stdout,
                                  f"{name}'s first process"))
        self.root = pathlib.Path(f"/proc/{self.pid}/root")

    def _connect(self):
        shell("ip", "-batch", "-", stdin=f"""netns add {self.id}
            link add v{self.id} type veth peer name eth0 netns {self.id}
            link set v{self.id} master bridge0 up
            neighbour flush dev bridge0\n""")
        shell("ip", "-netns", self.id, "-batch", "-", stdin=f"""link set lo up
            address add {self.address}/24 dev eth0
            link set eth0 up\n""")

    def wait_for_boot(self):
        command = pathlib.Path(f"/proc/{self.pid}/comm")
        wait_until(lambda: command.read_text() == "systemd\n", f"{self.name}'s systemd", 120)
        wait_until((self.root / "run/systemd/private").exists, f"{self.name}'s systemd", 120)
        self.attempt("systemctl is-system-running --wait")

    def halt(self):
        if self.unshare.poll() is None:
            self.unshare.kill()
            self.unshare.wait()
            os.waitpid(self.pid, 0)  # the orphan is ours, as the first process of our namespace
            shell("ip", "-batch", "-", stdin=f"link del v{self.id}\nnetns del {self.id}\n")

    def attempt(self, script):
        """Runs a shell script as root, in the directory of the packages."""
        done = subprocess.run(
            ["nsenter", "--all", "--target", str(self.pid), "env", "-i", "-C", "/mnt/packages",
             *ENVIRONMENT, "sh", "-ec", script], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT, text=True, timeout=900)
        self.transcript.append(f"# {script}\n{done.stdout}")
        return done

    def run(self, script):
        done = self.attempt(script)
        if done.returncode:
            raise AssertionError(f"{self.name}: {script}: exit {done.returncode}\n{done.stdout}")
        return done.stdout

    def path(self, name):
        return self.root / name.lstrip("/")

    def copy_from(self, other, name):
        shutil.copy(other.path(name), self.path(name))
