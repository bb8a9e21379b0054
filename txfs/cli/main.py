"""The entry point: runs one command, and turns its failure into a line and an exit status."""

import errno
import gc
import io
import os
import sys

from txfs.cli.terminal import UsageError, complain, complain_of
from txfs.errors import ConflictError

FAILURE = 1
USAGE = 2
CONFLICT = 75  # EX_TEMPFAIL
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main() -> int:
    _prepare_streams()
    try:
        status = _dispatch(sys.argv[1:])
        sys.stdout.flush()
    except UsageError as error:
        complain(str(error))
        return USAGE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except ImportError as error:
        complain(f"{error}; install txfs again with pip, which brings what it depends on")
        return FAILURE
    except OSError as error:
        _drop_unwritten_output()
        if error.errno == errno.EPIPE:
            return _BROKEN_PIPE
        complain_of(error)
        return CONFLICT if isinstance(error, ConflictError) else FAILURE
    # Python would otherwise spend a tenth of a short command on clearing up at its exit.
    if sys.argv[1:2] == ["run"] and "atexit" not in sys.modules:
        sys.stderr.flush()
        os._exit(status or 0)
    gc.freeze()
    return status or 0


def _dispatch(words: list[str]) -> int | None:
    gc.disable()  # Parsing and importing make many objects, and next to no garbage.
    match words:
        case ["run", "--", *_]:
            from txfs.cli.run import without_options

            arguments = without_options(words[1:])
        case ["run", "--dir", directory, "--", *_] if directory[:1] not in ("", "-"):
            from txfs.cli.run import without_options

            arguments = without_options(words[3:])
            arguments.dir = directory
        case _:
            from txfs.cli.grammar import parse

            arguments = parse(words)
    module, _, function = arguments.handler.rpartition(".")
    handlers = __import__(f"txfs.cli.{module}", fromlist=[function])
    gc.freeze()
    gc.enable()
    try:
        status: int | None = getattr(handlers, function)(arguments)
    except BaseExceptionGroup as group:
        # Commands that open a store run under trio, which wraps even Ctrl-C in groups.
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
        raise error from None
    return status


def _prepare_streams() -> None:
    # If a standard descriptor is closed, the next file to be opened would take its place.
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _drop_unwritten_output() -> None:
    """Keep Python from failing again at exit, if it was stdout that failed."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
