"""Tells a person at a terminal for whom a `txfs run` is waiting."""

from __future__ import annotations

import sys

from txfs.cli.terminal import complain
from txfs.client import protocol
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from threading import Event, Thread

    from txfs.client.scope import Scope

_POLL_SECONDS = 0.2
_SIGHTINGS = 5  # in a row, which make a second


class WaitNotices:
    """Around whatever may wait in `scope`. Do not fork meanwhile: this may run a thread."""

    def __init__(self, scope: Scope | None) -> None:
        self._scope = scope
        self._watcher: tuple[Thread, Event] | None = None

    def __enter__(self) -> None:
        if self._scope is None or not sys.stderr.isatty():
            return
        import signal
        import threading

        ended = threading.Event()
        thread = threading.Thread(target=_watch, args=(self._scope, ended), daemon=True)
        # The thread inherits this mask, which leaves every signal to the main thread.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, range(1, signal.SIGSYS))
        try:
            thread.start()
            self._watcher = thread, ended
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def __exit__(self, *_: object) -> None:
        if self._watcher is not None:
            thread, ended = self._watcher
            ended.set()
            thread.join()


def _watch(scope: Scope, ended: Event) -> None:
    sightings: dict[str, int] = {}
    try:
        while not ended.wait(_POLL_SECONDS):
            sightings = {wait: sightings.get(wait, 0) + 1 for wait in _waits(scope)}
            for wait, count in sightings.items():
                if count == _SIGHTINGS:
                    complain(f"waiting for {wait}", colour="yellow")
    except OSError:
        return  # the daemon or the terminal is gone, which the main thread will report


def _waits(scope: Scope) -> Iterator[str]:
    entries = protocol.ask(scope.location.tree, "status")["transactions"]
    by_name = {entry["name"]: entry for entry in entries}
    for wait in by_name[scope.name]["waiting_for"] if scope.name in by_name else ():
        name, path = wait["transaction"], wait["path"]
        pid = wait.get("pid") or by_name.get(name, {}).get("pid")
        who = f"transaction {show(name)}" if name else "another program or user"
        yield who + (f" (pid {pid})" if pid else "") + (f" on {show(path)}" if path else "")
