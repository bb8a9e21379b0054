"""Shell completion. The scripts only ask `txfs`, so they never fall behind the commands."""

import contextlib
import os
from argparse import Action, Namespace

from txfs.cli.grammar import COMMANDS, subcommands
from txfs.cli.parser import Parser
from txfs.client import protocol
from txfs.client.location import locate
from txfs.text import show

# Each shell falls back on file names when none of the suggestions fits.
_SCRIPTS = {
    "bash": """\
_txfs() {
    local word typed=${COMP_WORDS[COMP_CWORD]}
    COMPREPLY=()
    while IFS= read -r word; do
        [[ $word == "$typed"* ]] && COMPREPLY+=("$(printf %q "$word")")
    done < <(txfs completion bash --after "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
    return 0
}
complete -o default -F _txfs txfs
""",
    "zsh": """\
_txfs() {
    local -a suggestions
    suggestions=(${(f)"$(txfs completion zsh --after "${(@)words[2,CURRENT]}" 2>/dev/null)"})
    compadd -a suggestions || _files
}
compdef _txfs txfs
""",
    "fish": """\
function __txfs_suggest
    set -l words (commandline -opc)
    set -l typed (commandline -ct)
    txfs completion fish --after $words[2..-1] "$typed" 2>/dev/null
end
complete -c txfs -f -n '__txfs_suggest | string length -q' -a '(__txfs_suggest)'
""",
}


def completion(arguments: Namespace) -> None:
    if arguments.after is None:
        print(_SCRIPTS[arguments.shell], end="")
        return
    *words, typed = arguments.after or [""]
    for suggestion in _suggest(words, typed):
        if suggestion.startswith(typed) and show(suggestion) == suggestion:
            print(suggestion)


def _suggest(words: list[str], typed: str) -> list[str]:
    directory = ""
    while words[:1] == ["-C"]:
        if len(words) == 1:
            return []
        directory = os.path.join(directory, os.path.expanduser(words[1]))
        words = words[2:]
    for length in 1, 2:
        if command := COMMANDS.get(" ".join(words[:length])):
            return _suggest_argument(command.parser(), words[length:], typed, directory)
    if typed.startswith("-"):
        return ["--help"] if words else ["-C", "--help", "--version"]
    return sorted({name.split()[0] for name in subcommands(" ".join(words))})


def _suggest_argument(parser: Parser, words: list[str], typed: str, directory: str) -> list[str]:
    options = {name: action for action in parser.arguments for name in action.option_strings}
    positionals = [action for action in parser.arguments if not action.option_strings]
    awaiting = None  # the option whose value comes next
    for word in words:
        if awaiting is not None:
            awaiting = None
        elif word in options:
            awaiting = options[word] if options[word].nargs != 0 else None
        else:
            positionals = positionals[1:]
    if awaiting is not None:
        return _values(awaiting, directory)
    if typed.startswith("-"):
        return list(options)
    return _values(positionals[0], directory) if positionals else []


def _values(action: Action, directory: str) -> list[str]:
    if action.metavar == "TX":
        return _names(directory, "transactions", "status")
    if action.metavar == "BRANCH":
        return _names(directory, "branches", "branch", "list")
    if action.metavar in ("SNAPSHOT", "OLD", "NEW", "OLDER"):
        return _names(directory, "snapshots", "snapshot", "list")
    return list(action.choices or [])


def _names(directory: str, key: str, *request: str) -> list[str]:
    with contextlib.suppress(OSError):
        reply = protocol.ask(locate(directory).tree, *request)
        return [entry["name"] for entry in reply[key]]
    return []
