"""Headless Chromium, for the pages that our programs make."""
import os
import pathlib
import subprocess
import sys
import unittest

from lab.core import system_program

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
         "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
         "--disable-dev-shm-usage", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"]
DEBIAN_MODULES = "/usr/lib/python3/dist-packages"


def _webdriver():
    """Debian's python3-selenium, also where `python3` is not Debian's own."""
    if DEBIAN_MODULES not in sys.path:
        sys.path.append(DEBIAN_MODULES)
    try:
        from selenium import webdriver
    except ImportError:
        raise unittest.SkipTest("python3-selenium is not installed") from None
    return webdriver


def _check_sandbox(lab, chromium):
    """An ordinary user keeps Chromium's sandbox, which a chroot or a container may not allow."""
    if os.geteuid() == 0:
        return
    trial = subprocess.run([chromium, *FLAGS, f"--user-data-dir={lab.dir / 'trial'}", "--dump-dom",
                            "about:blank"], capture_output=True, text=True, timeout=120)
    if trial.returncode != 0 and "sandbox" in trial.stderr:
        raise unittest.SkipTest("Chromium's sandbox cannot start here")


class Browser:
    """One window, which closes with the lab. `driver` is Selenium's."""

    def __init__(self, lab, width=1100, height=900):
        webdriver = _webdriver()
        options = webdriver.ChromeOptions()
        options.binary_location = system_program("chromium")
        for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(flag)
        options.add_argument(f"--user-data-dir={lab.dir / 'chromium'}")
        options.add_argument(f"--window-size={width},{height}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        options.ignore_local_proxy_environment_variables()
        _check_sandbox(lab, options.binary_location)
        service = webdriver.chrome.service.Service(system_program("chromedriver"))
        self.driver = webdriver.Chrome(service=service, options=options)
        lab.callback(self.driver.quit)
        self.driver.set_page_load_timeout(120)

    def open(self, where):
        """Takes a URL, or a file's path."""
        self.driver.get(where.resolve().as_uri() if isinstance(where, pathlib.Path) else where)

    def evaluate(self, expression, *arguments):
        return self.driver.execute_script("return " + expression, *arguments)

    def texts(self, selector):
        """The text of each element that a CSS selector finds."""
        return self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)",
                             selector)

    def errors(self):
        """What the console has complained of since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser")
                if entry["level"] == "SEVERE"]

    def resize(self, width, height=900):
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": width, "height": height, "deviceScaleFactor": 1, "mobile": False})

    def screenshot(self, path):
        """Saves the whole page as a PNG."""
        self.resize(*self.evaluate("[innerWidth, document.documentElement.scrollHeight]"))
        self.driver.save_screenshot(str(path))
