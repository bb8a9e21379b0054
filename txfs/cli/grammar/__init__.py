"""Every command, with its arguments and its help."""

import os
from argparse import Namespace

from txfs import __version__
from txfs.cli.grammar import branches, mounts, stores, transactions
from txfs.cli.grammar.catalog import Command
from txfs.cli.parser import Parser

COMMANDS = mounts.COMMANDS | transactions.COMMANDS | branches.COMMANDS | stores.COMMANDS
_GROUPS = {
    "": "ACID transactions over many files, for any program.",
    "branch": "Manage branches: writable trees for long work, which block nobody.",
    "snapshot": "Manage snapshots.",
}


def parse(words: list[str]) -> Namespace:
    """The arguments, with `handler` and with `directory`, which relative paths start from."""
    directory = ""
    words = list(words)
    while len(words) >= 2 and words[0] == "-C":
        directory = os.path.join(directory, words[1])
        del words[:2]
    for length in 1, 2:
        if command := COMMANDS.get(" ".join(words[:length])):
            known = Namespace(handler=command.handler, directory=directory)
            return command.parser().parse(words[length:], known)
    group = words.pop(0) if words and subcommands(words[0]) else ""
    return _parse_without_command(group, words, directory)


def subcommands(group: str) -> dict[str, Command]:
    """The commands of `group`, or all if it is empty, by the rest of their names."""
    prefix = f"{group} ".lstrip()
    return {name[len(prefix) :]: c for name, c in COMMANDS.items() if name.startswith(prefix)}


def _parse_without_command(group: str, words: list[str], directory: str) -> Namespace:
    commands = subcommands(group)
    listing = "".join(f"  {name:18}{command.summary}\n" for name, command in commands.items())
    example = next(iter(commands.values())).example if group else COMMANDS["run"].example
    parser = Parser(
        f"txfs {group}".strip(),
        _GROUPS[group],
        f"commands:\n{listing}\nexample:\n  {example}\n\nEach command has a --help of its own.",
    )
    if not group:
        from txfs.compiled import is_compiled

        parser.add_argument("-C", metavar="DIR", help="act as if started in DIR")
        version = f"txfs {__version__}" + " (compiled)" * is_compiled()
        parser.add_argument("--version", action="version", version=version)
    parser.add_argument("name", metavar="COMMAND", help="one of the commands below")
    name = parser.parse_args(words[:1]).name
    if name == "help":
        return parse(["-C", directory, *group.split(), *words[1:3], "--help"])

    from difflib import get_close_matches

    guesses = get_close_matches(name, {other.split()[0] for other in commands}, 1)
    parser.error(f"{name!r} is not a command" + "".join(f" (is it {g!r}?)" for g in guesses))
