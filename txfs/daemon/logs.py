"""Where the daemon's log goes, and what its lines look like."""

import errno
import logging
import os
from collections.abc import Callable
from typing import NamedTuple

from txfs.errors import TxfsError
from txfs.text import harmless, show


class Choice(NamedTuple):
    path: str | None  # None for stderr
    is_default: bool


class _Formatter(logging.Formatter):
    """One record starts one line. Further lines, such as a traceback's, are indented."""

    def __init__(self, point: str) -> None:
        super().__init__(
            "%(asctime)s %(levelname)s %(point)s[%(process)d]: %(message)s",
            defaults={"point": show(point)},
        )

    def format(self, record: logging.LogRecord) -> str:
        return "\n    ".join(map(harmless, super().format(record).split("\n")))


def choose(given: str | None, foreground: bool) -> Choice:
    if given is None and foreground:
        return Choice(None, is_default=True)
    if path := given or os.environ.get("TXFS_LOG"):
        return Choice(os.path.realpath(path), is_default=False)
    if os.geteuid() == 0:
        return Choice("/var/log/txfs.log", is_default=True)
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Choice(os.path.realpath(os.path.join(state, "txfs", "txfs.log")), is_default=True)


def start(choice: Choice, point: str, complain: Callable[[str], None]) -> int:
    """Send `logging` to the chosen place, and return a descriptor for that place."""
    descriptor = (
        os.dup(2) if choice.path is None else _open(choice.path, choice.is_default, complain)
    )
    stream = os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace")
    handler = logging.StreamHandler(stream)
    handler.setFormatter(_Formatter(point))
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk under the log must not disturb the daemon
    return descriptor


def _open(path: str, is_default: bool, complain: Callable[[str], None]) -> int:
    try:
        if is_default:
            os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        # Private, because it names files.
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    except OSError as error:
        message = f"cannot write the log {show(path)} ({error.strerror}); choose one with --log"
        if not is_default:
            raise TxfsError(error.errno or errno.EIO, message) from None
        # A read-only /var at boot is no reason to stay unmounted.
        complain(f"{message}; going on without a log")
        return os.open(os.devnull, os.O_WRONLY)
