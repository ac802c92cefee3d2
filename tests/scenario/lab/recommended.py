"""The settings that `digestctl setup` writes, for a peerd that a test starts by itself."""
import os

from lab.core import run

SETTINGS = {"strategy": "cab-fp", "collapse": "5", "keep": "always", "purge-siblings": "yes",
            "packet-overhead": "104", "on-empty": "flush"}


def secret_file(lab):
    """The one secret of this lab's mesh."""
    path = lab.dir / "mesh.secret"
    if not path.exists():
        path.touch(0o600)
        path.write_text(os.urandom(32).hex() + "\n")
    return path


def as_set_up(node, settings=SETTINGS, **changes):
    """
    Gives a peerd that has yet to start, or a proxy's, the settings, the lab's secret and a state
    directory. `on_empty="warm"` changes a setting, and None leaves it out. Returns the node.
    """
    peerd = getattr(node, "peerd", node)
    settings = {**settings, "secret-file": secret_file(peerd.lab), "state-dir": peerd.dir / "state",
                **{key.replace("_", "-"): value for key, value in changes.items()}}
    known_options = run("peerd", "--help").stdout.split()
    if hasattr(node, "listen_in_vmod") and "--varnish-listen" in known_options:
        node.listen_in_vmod()
    if "--on-empty" not in known_options:
        settings.pop("on-empty", None)
    for key, value in settings.items():
        if value == "yes":
            peerd.flags += [f"--{key}"]
        elif value not in (None, "no"):
            peerd.flags += [f"--{key}", value]
    return node
