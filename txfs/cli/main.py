"""The entry point: runs one command, and turns its failure into a line and an exit status."""

import errno
import io
import os
import signal
import sys

from txfs.cli import grammar
from txfs.cli.terminal import UsageError, complain, describe
from txfs.errors import ConflictError

FAILURE = 1
USAGE = 2
CONFLICT = 75  # EX_TEMPFAIL


def main() -> int:
    _prepare_streams()
    try:
        arguments = grammar.parse(sys.argv[1:])
        module, _, function = arguments.handler.partition(".")
        handlers = __import__(f"txfs.cli.{module}", fromlist=[function])
        status: int | None = getattr(handlers, function)(arguments)
        sys.stdout.flush()
    except UsageError as error:
        complain(str(error))
        return USAGE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        _drop_unwritten_output()
        if error.errno == errno.EPIPE:
            return 128 + signal.SIGPIPE
        complain(describe(error))
        return CONFLICT if isinstance(error, ConflictError) else FAILURE
    return status or 0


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
