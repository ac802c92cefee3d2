"""Each interface as a set of facts. A later build is compatible if its set holds the release's."""
import json
import re

from lab.core import shell


def options(build, program):
    """From --help: flags, commands, the names that a flag takes, and defaults that are numbers."""
    facts = set()
    text = re.sub(r"\n {10,}", "  ", build.run(program, "--help").stdout)
    for short, name, rest in re.findall(r"^  (?:(-\w), )?([\w-]+)(.*)", text, re.M):
        rest = " ".join(rest.split())
        facts |= {name, f"{short} {name}"} if short else {name}
        facts |= {f"{name} defaults to {value}"
                  for value in re.findall(r"\(default ([\d/][^ )]*)\)", rest)}
        for choices in re.findall(r": ([\w-]+(?:, [\w-]+)+)(?: \(|$)", rest):
            facts |= {f"{name} takes {choice}" for choice in choices.split(", ")}
    return facts


def json_fields(text):
    """The path of every field, and the type of each that is not null."""
    types = {bool: "boolean", int: "number", float: "number", str: "string", list: "array",
             dict: "object"}

    def walk(path, value):
        yield path
        if value is not None:
            yield f"{path}: {types[type(value)]}"
        if isinstance(value, dict):
            for key, member in value.items():
                yield from walk(f"{path}.{key}", member)
        if isinstance(value, list):
            for element in value:
                yield from walk(f"{path}[]", element)
    return set(walk("$", json.loads(text)))


def metrics(peerd):
    """Each metric's type, and each series with its labels."""
    text = peerd.http("/metrics").body.decode()
    text = re.sub(r'\bversion="[^"]*"', "version", text)
    return set(re.findall(r"^# TYPE (.*)", text, re.M) + re.findall(r"^(\w.*) \S+$", text, re.M))


def symbols(library):
    return set(shell("nm", "-Dj", "--defined-only", library).split())


def layout_program(include_dir):
    """C that prints the constants and the struct layouts of the headers in this directory.

    It also repeats their prototypes, so it does not compile on headers that have changed one.
    """
    headers = sorted(include_dir.glob("cabdigest/*.h"))
    text = "".join(header.read_text() for header in headers)
    text = re.sub(r"/\*.*?\*/", "", text, flags=re.S)
    values = re.findall(r"^#define (\w+) +\S", text, re.M)
    for body in re.findall(r"\benum[\w ]*\{(.*?)\}", text, re.S):
        values += re.findall(r"(?:^|,)\s*(\w+)", body)
    for body, name in re.findall(r"^typedef struct \w+ \{(.*?)\} (\w+);", text, re.M | re.S):
        values += [f"sizeof({name})", f"_Alignof({name})"]
        for field in re.findall(r"(\w+)(?:\[.*\])?;", body):
            values += [f"offsetof({name}, {field})", f"sizeof((({name} *)0)->{field})"]
    return "\n".join([
        "#include <stddef.h>", "#include <stdio.h>",
        *(f"#include <cabdigest/{header.name}>" for header in headers),
        *re.findall(r"^(?!static|extern)\w[\w *]*\([^;{]*;", text, re.M),
        "int main(void) {",
        *(f'printf("{value} = %lld\\n", (long long){value});' for value in values),
        "}\n"])
