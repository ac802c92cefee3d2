"""The module builds without the daemon's libraries, and on musl."""
import pathlib
import shutil

from lab.core import TOP, LabTest, shell, system_program

SOURCE = pathlib.Path("/usr/share/nginx/src")


class OnItsOwn(LabTest):
    def test_it_builds_on_musl(self):
        compiler = system_program("musl-gcc")
        if not SOURCE.exists():
            self.skipTest("nginx-dev is not installed")
        nginx, out = self.lab.dir / "nginx", self.lab.dir / "out"
        shutil.copytree(SOURCE, nginx)
        # Debian has none of these libraries for musl.
        shell("sh", "configure", f"--with-cc={compiler}", "--with-compat", "--without-pcre",
              "--without-http_rewrite_module", "--without-http_gzip_module", cwd=nginx)
        shell("make", "-s", "-f", "plugin/nginx/module.mk", "install", f"CC={compiler}",
              "CFLAGS=-Wall -Werror", f"NGINX_SOURCE={nginx}", f"OUT={out}", f"DESTDIR={out}",
              cwd=TOP)
        module = out / "usr/lib/nginx/modules/ngx_http_peerd_module.so"
        self.assertRegex(shell("nm", "-D", "--defined-only", module), r"\bngx_modules\b")
        # Whatever it lacks must be nginx's own.
        needed = shell("nm", "-D", "-j", "--undefined-only", module).split()
        libc = next(pathlib.Path("/lib").glob("ld-musl-*"))
        missing = set(needed) - set(shell("nm", "-D", "-j", "--defined-only", libc).split())
        self.assertEqual([name for name in missing if not name.startswith(("ngx_", "_"))], [])
