"""What was written against the first release, commit b2dd7d3, goes on working.

first_release/ holds scripts that pass on that release. Its client.tar.xz is that release's client,
command line and examples, from `git archive`. They must keep working with today's daemon.
"""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.support.commands import tree
from tests.support.mounts import CHECKOUT, execute

SCRIPTS = Path(__file__).with_name("first_release")
both_clients = pytest.mark.parametrize("old", [False, True], ids=["today's client", "old client"])

LAUNCHER = """#!/bin/sh
# These hold the daemon or open a store, so they are always today's.
case $1 in mount | load | import | export | check) exec "{today}" "$@" ;; esac
PYTHONPATH="{specimen}" exec python3 -P -m txfs "$@"
"""

INTERFACE = """
import importlib, inspect, json, txfs
from txfs.cli.grammar import COMMANDS

found = []
for name, command in COMMANDS.items():
    for action in command.parser().arguments:
        for word in action.option_strings or [action.metavar]:
            found += [f"txfs {name} {word} {choice}" for choice in action.choices or [""]]
for home in "txfs", "txfs.client", "txfs.snapshots", "txfs.errors":
    module = importlib.import_module(home)
    for name in dir(module):
        value = getattr(module, name)
        if name.startswith("_") or not getattr(value, "__module__", "").startswith("txfs"):
            continue
        if OLD and module is not txfs and value.__module__ != module.__name__:
            continue  # merely imported there
        members = vars(value) if inspect.isclass(value) else {"": value}
        for member, function in members.items():
            if member.startswith("_"):
                continue
            found.append(place := f"{module.__name__}.{name}.{member}")
            if inspect.isfunction(function):
                for index, given in enumerate(inspect.signature(function).parameters.values()):
                    position = "keyword" if given.kind is given.KEYWORD_ONLY else index
                    found.append(parameter := f"{place} {given.name} {position}")
                    if given.default is not given.empty:  # one may be gained, but not changed
                        found.append(f"{parameter} {given.default!r}")
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def specimen(tmp_path_factory):
    directory = tmp_path_factory.mktemp("first-release")
    execute("tar", "-xf", SCRIPTS / "client.tar.xz", "-C", directory)
    execute(sys.executable, "-m", "compileall", directory)
    (directory / "bin").mkdir()
    launcher = directory / "bin" / "txfs"
    launcher.write_text(LAUNCHER.format(today=CHECKOUT / "tests/bin/txfs", specimen=directory))
    launcher.chmod(0o755)
    return directory


def python(specimen, old, *arguments, **options):
    source = {"PYTHONPATH": str(specimen if old else CHECKOUT)}
    return execute(sys.executable, "-P", *arguments, env=source, **options).stdout


def test_no_command_option_function_or_parameter_has_gone(specimen):
    then, now = (
        set(json.loads(python(specimen, old, "-c", f"OLD = {old}\n{INTERFACE}")))
        for old in (True, False)
    )
    assert "txfs.client.transaction. timeout keyword None" in then
    assert "txfs run --linger " in now - then  # so these are two different clients
    assert then - now == set()


@both_clients
def test_commands(specimen, mount, scratch, old):
    first = f"{specimen}/bin{os.pathsep}" if old else ""
    script = f'PATH="{first}$PATH" exec sh "{SCRIPTS}/commands.sh"'
    result = execute("sh", "-c", script, cwd=scratch, env={"MOUNT": str(mount.path)}, timeout=110)
    assert result.stdout.endswith("done\n")


@both_clients
def test_python(specimen, mount, old):
    assert python(specimen, old, SCRIPTS / "program.py", cwd=mount.path) == "done\n"


def test_control_files(mount):
    assert execute(sys.executable, SCRIPTS / "control_files.py", cwd=mount.path).stdout == "done\n"


def test_its_examples(specimen, mount, scratch):
    examples = specimen / "examples"
    assert execute(examples / "transfers.sh", mount.path, "1").stdout.endswith("total 300\n")
    (scratch / "release").mkdir()
    (scratch / "release" / "index.html").write_text("new")
    execute(examples / "deploy.sh", scratch / "release", mount.path, "true")
    for _ in range(2):
        execute(examples / "backup.sh", mount.path, scratch / "backups")
    # Today's script reads what the old one wrote.
    execute(CHECKOUT / "examples" / "restore.sh", scratch / "backups", scratch / "restored")
    execute("txfs", "export", scratch / "restored", scratch / "tree")
    assert tree(scratch / "tree") == {"index.html": b"new"}
