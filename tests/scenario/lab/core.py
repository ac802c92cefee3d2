"""A scratch directory, loopback addresses, and processes that end with the lab."""
import contextlib
import os
import pathlib
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import unittest

TOP = pathlib.Path(__file__).resolve().parents[3]
SHARED = TOP.parent / "shared"
BUILD = pathlib.Path(os.environ.get("CABDIGEST_BUILD", TOP / "build"))
SANITIZED = bool(os.environ.get("CABDIGEST_SANITIZED"))
# Below the ephemeral range, so that no outgoing connection takes one meanwhile.
UNUSED_PORTS = iter(random.SystemRandom().sample(range(10000, 32000, 2), 11000))


def program(name):
    return str(BUILD / "bin" / name)


def system_program(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if not path:
        raise unittest.SkipTest(f"{name} is not installed")
    return path


def shared(name):
    """A file of the reference data, which is not part of the project."""
    if not (SHARED / name).exists():
        raise unittest.SkipTest(f"../shared/{name} is absent")
    return SHARED / name


def run(name, *args, stdin="", expect=0, timeout=300):
    """Runs one of our programs to its end, and checks its exit status unless that is None."""
    done = subprocess.run([program(name), *map(str, args)], capture_output=True, timeout=timeout,
                          input=stdin.encode() if isinstance(stdin, str) else stdin)
    done.stdout, done.stderr = (b.decode(errors="replace") for b in (done.stdout, done.stderr))
    if expect is not None and done.returncode != expect:
        raise AssertionError(f"{name} {args} exited {done.returncode}, not {expect}: {done.stderr}")
    return done


def shell(*command, cwd="/", stdin="", **env):
    """Runs a command that must succeed, clear of any make that runs us."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))} | env
    done = subprocess.run([*map(str, command)], env=env, cwd=cwd, input=stdin, text=True,
                          capture_output=True)
    assert done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
    return done.stdout


def wait_until(condition, what, timeout=30):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}")
        time.sleep(0.03)
    return value


def accepts(address, family=socket.AF_INET):
    with socket.socket(family) as probe:
        probe.settimeout(1)
        return probe.connect_ex(address) == 0


def is_free(host, port):
    with contextlib.suppress(OSError), socket.socket() as tcp, \
            socket.socket(type=socket.SOCK_DGRAM) as udp:
        tcp.bind((host, port))
        udp.bind((host, port))
        return True
    return False


def free_port(host):
    """Never the same one twice, and the port after it is free too."""
    return next(port for port in UNUSED_PORTS if is_free(host, port) and is_free(host, port + 1))


def wait_until_stopped(group):
    """SIGSTOP is asynchronous, so on a busy machine a thread may still answer after it."""
    def is_running(task):
        with contextlib.suppress(OSError, ValueError):
            state, _, its_group = task.read_text().rsplit(")", 1)[-1].split()[:3]
            return int(its_group) == group and state in "RS"
        return False

    def tasks():
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if os.getpgid(int(pid)) == group:
                    yield from list(pathlib.Path("/proc", pid, "task").glob("*/stat"))
    wait_until(lambda: not any(map(is_running, tasks())), "a process group to stop")


class Process:
    """A child that dies with us, however we die."""

    def __init__(self, command, log, user=None, env=None):
        self.log = log
        drop = ["--reuid", user, "--regid", user, "--clear-groups"] \
            if user and os.geteuid() == 0 else []
        with open(log, "ab") as out:
            self.child = subprocess.Popen(
                ["setpriv", *drop, "--pdeathsig", "KILL", *map(str, command)], cwd=log.parent,
                stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=env, start_new_session=True)
        self.pid = self.child.pid

    def output(self):
        return self.log.read_text(errors="replace")

    def wait_for(self, condition, what):
        def check():
            if self.child.poll() is not None:
                raise AssertionError(f"exited while waiting for {what}:\n{self.output()}")
            return condition()
        return wait_until(check, what, 60)

    def freeze(self):
        self.child.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.child.send_signal(signal.SIGCONT)

    def kill(self):
        self.child.kill()
        self.child.wait()

    def stop(self):
        """Asks it to end, and returns its exit status."""
        self.thaw()  # first: a SIGCONT during LeakSanitizer's check at exit can hang it
        self.child.terminate()
        try:
            return self.child.wait(30)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(f"it ignored SIGTERM:\n{self.output()}") from None


class Family(Process):
    """A master that serves nothing itself, so these signals go to its children too."""

    def _signal(self, number):
        if self.child.poll() is None:
            os.killpg(self.pid, number)

    def freeze(self):
        self._signal(signal.SIGSTOP)
        wait_until_stopped(self.pid)

    def thaw(self):
        self._signal(signal.SIGCONT)

    def kill(self):
        self._signal(signal.SIGKILL)
        self.child.wait()


class Lab(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.dir = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory(prefix="lab-")))
        self.dir.chmod(0o755)  # proxies run as users of their own
        self._network = "127.%d.%d" % (random.SystemRandom().randrange(1, 255), os.getpid() % 256)
        self._hosts = 0

    def new_host(self):
        """Each node has an address of its own: ICP between two Squids on one times out."""
        self._hosts += 1
        return f"{self._network}.{self._hosts}"

    def new_dir(self, name):
        path = self.dir / name
        path.mkdir()
        path.chmod(0o777)
        return path

    def spawn(self, command, log, **options):
        process = Process(command, log, **options)
        self.callback(process.stop)
        return process


class LabTest(unittest.TestCase):
    def setUp(self):
        self.lab = Lab()
        self.addCleanup(self.lab.close)
