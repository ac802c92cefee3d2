"""The manual's example of the C client, built against an installed copy, with a real peerd."""
import os
import re
import subprocess

from lab.core import BUILD, SANITIZED, TOP, LabTest
from lab.peerd import Peerd


def output(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


class InstalledClient(LabTest):
    def build_example(self):
        root = self.lab.new_dir("root")
        env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
        output("make", "-s", "-C", BUILD, f"DESTDIR={root}", "install-libLTLIBRARIES",
               "install-pkgincludeHEADERS", "install-pkgconfigDATA", env=env,
               stderr=subprocess.DEVNULL)
        env.update(PKG_CONFIG_SYSROOT_DIR=str(root),
                   PKG_CONFIG_PATH=str(next(root.rglob("peerd-client.pc")).parent))
        flags = output("pkg-config", "--cflags", "--libs", "peerd-client", env=env).split()
        library = next(root.rglob("libpeerd-client.so"))
        source = re.search("```c\n(.*?)```", (TOP / "doc/other-proxies.md").read_text(), re.S)[1]
        output("cc", "-Wall", "-Werror", "-xc", "-", "-o", root / "example", *flags,
               f"-Wl,-rpath,{library.parent}", *["-fsanitize=address,undefined"] * SANITIZED,
               input=source)
        return root / "example", library

    def test_the_example_feeds_and_looks_up(self):
        example, library = self.build_example()
        header = (TOP / "plugin/client/peerd_client.h").read_text()
        self.assertEqual(set(output("nm", "-Dj", "--defined-only", library).split()),
                         set(re.findall(r"^\w.*?\b(peerd_\w+)\(", header, re.M)))
        if not SANITIZED:
            self.assertEqual(re.findall(r"NEEDED +(\w+)", output("objdump", "-p", library)),
                             ["libc"])

        west = Peerd(self.lab, "west").start()
        east = Peerd(self.lab, "east", "--sibling", f"west={west.url},proxy=[::1]:8080",
                     "--collapse=5").start()
        urls = ["http://example.test/a", "http://example.test/b?c=%20"]
        west.cache(["http://example.test/forgotten"])
        output(example, west.socket, *urls, input="")
        self.assertEqual(west.status()["objects"], 2)
        east.wait_to_know("west", urls)
        self.assertEqual(output(example, east.socket, input="\n".join(urls)),
                         "ask west at ::1:8080\n" * 2)
        self.assertEqual(output(example, east.socket, input="http://example.test/c\n" * 2),
                         "ask the origin\n" * 2)
        self.assertEqual(east.status()["leases_granted"], 2)
        east.stop()
        self.assertEqual(output(example, east.socket, input=urls[0], stderr=subprocess.DEVNULL),
                         "ask the origin\n")
