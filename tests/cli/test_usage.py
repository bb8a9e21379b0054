"""Help, mistakes, completion and the manual, none of which needs a mount."""

import sys

import pytest

from tests.support.commands import refusal
from tests.support.mounts import CHECKOUT, execute, txfs
from txfs import __version__
from txfs.cli import grammar
from txfs.cli.grammar import COMMANDS
from txfs.cli.run import without_options
from txfs.store import btree


@pytest.mark.parametrize("directory", ["", "--ask"])
def test_a_missing_directory_is_a_usage_error_also_without_other_options(directory):
    result = txfs("run", "--dir", directory, "--", "true", check=False)
    assert result.returncode == 2 and "--dir" in result.stderr


def test_version():
    build = "" if btree.__file__.endswith(".py") else " (compiled)"
    expected = f"txfs {__version__}{build}\n"
    assert txfs("--version").stdout == expected
    assert execute(sys.executable, "-m", "txfs", "--version").stdout == expected


def test_help_lists_every_command():
    listing = txfs("--help").stdout
    assert [name for name in COMMANDS if f"\n  {name} " not in listing] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name):
    _, example = txfs(*name.split(), "--help").stdout.split("\nexample:\n")
    assert f"txfs {name}" in example


@pytest.mark.parametrize("page", ["commands.md", "txfs.1"])
def test_the_manual_has_every_command_and_option(page):
    text = (CHECKOUT / "docs" / page).read_text().replace("\\-", "-")
    words = {*COMMANDS}
    for command in COMMANDS.values():
        words |= {name for action in command.parser().arguments for name in action.option_strings}
    assert {word for word in words if word not in text} == set()


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ([], "COMMAND"),
        (["-C"], "-C"),
        (["comit"], "is it 'commit'?"),
        (["snapshot"], "txfs snapshot --help"),
        (["snapshot", "craete", "x"], "is it 'create'?"),
        (["run"], "needs a command"),
        (["run", "--", ""], "needs a command"),
        (["run", "--retry", "-1", "true"], "--retry"),
        (["run", "--timeout", "nan", "true"], "duration"),
        (["run", "--dry-run", "--ask", "true"], "--ask"),
        (["run", "--patch", "true"], "--dry-run"),
        (["run", "--in", "t", "--retry", "1", "true"], "--in"),
        (["run", "--in", "t", "--within", "d", "true"], "--in"),
        (["run", "--linger", "soon", "true"], "500ms"),
        (["run", "--branch", "b", "--retry", "1", "true"], "--retry is for a transaction"),
        (["run", "--branch", "a/b", "true"], "slash"),
        (["run", "--only", "", "true"], "empty"),
        (["branch", "merge", "b", "--prefer", "theirs"], "mount"),
        (["branch", "marge"], "is it 'merge'?"),
        (["begin", "--granularity", "atom"], "page"),
        (["add", "counter", "1.5"], "integer"),
        (["lock", "f", "--range", "5"], "START:LENGTH"),
        (["check", ""], "empty"),
        (["mount", "store", "dir", "-o", "cache_size=lots"], "cache_size"),
        (["status", "\x1b[2J\n"], "\\x1b[2J\\x0a"),
    ],
)
def test_a_mistake_gets_one_line(words, hint, tmp_path):
    assert hint in refusal(txfs(*words, check=False, cwd=tmp_path), status=2)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("words", [["status"], ["run", "true"], ["commit"], ["umount", "."]])
def test_outside_a_mount(words, tmp_path):
    assert "not in a txfs mount" in refusal(txfs(*words, check=False, cwd=tmp_path))


def test_output_that_cannot_be_written_is_a_failure():
    with open("/dev/full", "w") as full:
        assert "No space" in refusal(txfs("completion", "bash", stdout=full, check=False))


def complete(*words, **options):
    script = """
        eval "$(txfs completion bash)"
        COMP_WORDS=(txfs "$@") COMP_CWORD=$#
        _txfs
        echo "${COMPREPLY[@]}"
    """
    return execute("bash", "-c", script, "bash", *words, **options).stdout.split()


def test_completion_of_commands_and_options():
    assert complete("sn") == ["snapshot"]
    assert complete("snapshot", "d") == ["delete", "diff"]
    assert complete("-C", "somewhere", "run", "--d") == ["--dir", "--durability", "--dry-run"]
    assert complete("begin", "--granularity", "") == ["page", "byte"]
    assert complete("mount", "") == []  # which leaves file names to the shell


def test_completion_of_transactions_and_snapshots(mount):
    mount.begin("edit")
    mount.ctl("snapshot create monday")
    mount.ctl("branch create agent")
    assert complete("branch", "merge", "", cwd=mount.path) == ["agent"]
    assert complete("commit", "", cwd=mount.path) == ["edit"]
    assert complete("-C", mount.path, "dump", "monday", "--since", "m") == ["monday"]


@pytest.mark.parametrize("command", [[], ["true"], ["sh", "--help", "--", "-C", "--ask"]])
def test_run_without_options_means_what_the_grammar_says(command):
    parsed = grammar.parse(["run", "--", *command])
    short = without_options(["--", *command])
    for arguments in parsed, short:  # Versions of argparse differ in this.
        arguments.command = arguments.command[arguments.command[:1] == ["--"] :]
    assert vars(short) == vars(parsed)
