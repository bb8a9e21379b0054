"""`txfs shell`: the user's shell, with a marked prompt, under `txfs run --ask`."""

import errno
import os
import pwd
import re
import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

from txfs.cli import places, run
from txfs.cli.grammar import COMMANDS
from txfs.cli.terminal import complain, refuse
from txfs.errors import TxfsError
from txfs.text import show

# Each start-up file reads the user's own, and then marks the prompt. Themes rebuild the prompt
# before every line, so where the shell has a hook for that, the mark is put back in it.
_BASH = """\
[ ! -r ~/.bashrc ] || . ~/.bashrc
_txfs_mark() { local last=$?; [[ $PS1 == *MARK* ]] || PS1=MARK$PS1; return $last; }
if (( ${#PROMPT_COMMAND[@]} > 1 )); then PROMPT_COMMAND+=(_txfs_mark)
else PROMPT_COMMAND+=$'\\n_txfs_mark'; fi
"""
_ZSH_ENVIRONMENT = """\
_txfs_start=$ZDOTDIR
RESTORE
[[ ! -r ${ZDOTDIR:-~}/.zshenv ]] || source ${ZDOTDIR:-~}/.zshenv
_txfs_theirs=$ZDOTDIR ZDOTDIR=$_txfs_start
"""
_ZSH = """\
if [[ -n $_txfs_theirs ]]; then ZDOTDIR=$_txfs_theirs; else unset ZDOTDIR; fi
unset _txfs_start _txfs_theirs
[[ ! -r ${ZDOTDIR:-~}/.zshrc ]] || source ${ZDOTDIR:-~}/.zshrc
_txfs_mark() { [[ $PS1 == *MARK* ]] || PS1=MARK$PS1 }
precmd_functions+=(_txfs_mark)
"""
_FISH = """\
functions --copy fish_prompt _txfs_prompt
function _txfs_mark; printf %s MARK; return $argv[1]; end
function fish_prompt; _txfs_mark $status; _txfs_prompt; end
"""
_POSIX = """\
RESTORE
[ ! -r "${ENV-}" ] || . "$ENV"
PS1=MARK$PS1
"""


def shell(arguments: Namespace) -> int:
    for option, value in ("--branch", arguments.branch), ("--keep", arguments.keep):
        if arguments.dir is not None and value is not None:
            refuse("shell", f"{option} is for a mount, so it cannot be used with --dir")
    if places.enter_dir(arguments) is None:
        location = places.for_work(arguments, "shell")
        if location.transaction is not None:
            raise TxfsError(
                errno.EINVAL,
                f"this is inside transaction {show(location.transaction)} already; "
                "to try something out in it, use 'txfs savepoint' and 'txfs rollback'",
            )
        # A branch's own transactions cannot be kept, so a closed terminal would lose their work.
        arguments.branch = arguments.branch or location.branch
    if arguments.branch is not None and arguments.keep is not None:
        refuse("shell", "--keep is for a transaction, and a shell in a branch begins none")
    program = os.environ.get("SHELL") or pwd.getpwuid(os.getuid()).pw_shell or "/bin/sh"
    as_run = COMMANDS["run"].parser().parse_args(["--ask", "--", program], arguments)
    as_run.ask = as_run.interactive = True
    if not os.isatty(0):
        return run.run(as_run)
    branch = arguments.branch
    mark = "(txfs) " if branch is None else "(txfs:{}) ".format(re.sub(r"[^\w.+-]", "_", branch))
    place = "a transaction" if branch is None else f"branch {show(branch)}"
    with tempfile.TemporaryDirectory(prefix="txfs-shell-", ignore_cleanup_errors=True) as directory:
        as_run.command = _marked(program, mark, Path(directory))
        complain(f"this shell is in {place}; leave it to review the changes", colour="cyan")
        return run.run(as_run)


def _marked(program: str, mark: str, directory: Path) -> list[str]:
    """The command that starts `program` with `mark` before its prompt."""

    def start_up(name: str, script: str, variable: str = "", last: bool = True) -> str:
        before = os.environ.get(variable)
        restore = f"unset {variable}" if before is None else f"{variable}={shlex.quote(before)}"
        script = re.sub(
            "MARK|RESTORE", lambda m: f"'{mark}'" if m[0] == "MARK" else restore, script
        )
        # The shell clears up, since we are not asked before the terminal is closed.
        clear_up = f"command rm -rf -- {shlex.quote(str(directory))}\n" * last
        (directory / name).write_bytes(os.fsencode(clear_up + script))
        return str(directory / name)

    match os.path.basename(program):
        case "bash":
            return [program, "--rcfile", start_up("bashrc", _BASH)]
        case "fish":
            return [program, "--init-command", f"source {shlex.quote(start_up('fish', _FISH))}"]
        case "zsh":
            start_up(".zshenv", _ZSH_ENVIRONMENT, "ZDOTDIR", last=False)
            start_up(".zshrc", _ZSH)
            os.environ["ZDOTDIR"] = str(directory)
        case _:
            os.environ["ENV"] = start_up("shrc", _POSIX, "ENV")
    return [program]
