"""Lock managers that are broken on purpose, to show that the checker notices.

`python -m tools.history.broken FAULT ARGUMENT...` is the `txfs` command with one of them in place.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from txfs.cli.main import main
from txfs.txn.atoms import ACCESS, DATA, LENGTH, LINKS, NAMES, READ, WRITE, XATTRS, Span
from txfs.txn.graph import Graph
from txfs.txn.locker import Locker, Request
from txfs.txn.locks import LockManager
from txfs.txn.versions import Overlay

Fault = Callable[[], AbstractContextManager[Any]]
_acquire, _admit_writer = LockManager.acquire, LockManager._admit_writer


def _without_locks(mode: int, is_skipped: Callable[[Span], bool]) -> Fault:
    def acquire(locks: LockManager, locker: Locker, file: int, *request: Any) -> None:
        if request[2] != mode or not is_skipped((request[0], request[1])):
            _acquire(locks, locker, file, *request)

    return lambda: patch.object(LockManager, "acquire", acquire)


def _ignoring(is_ignored: Callable[[Locker, Locker, int], bool]) -> Fault:
    def admit(locks: LockManager, request: Request, holders: dict[Locker, int]) -> None:
        heeded = {
            holder: held
            for holder, held in holders.items()
            if not is_ignored(request.locker, holder, held)
        }
        _admit_writer(locks, request, heeded)

    return lambda: patch.object(LockManager, "_admit_writer", admit)


def _inside(region: Span) -> Callable[[Span], bool]:
    return lambda span: region[0] <= span[0] and span[1] <= region[1]


FAULTS: dict[str, Fault] = {
    "unlocked-reads": _without_locks(READ, _inside(DATA)),
    "unlocked-writes": _without_locks(WRITE, _inside(DATA)),
    "unlocked-lengths": _without_locks(READ, _inside(LENGTH)),
    "unlocked-modes": _without_locks(READ, _inside(ACCESS)),
    "unlocked-xattrs": _without_locks(READ, _inside(XATTRS)),
    "unlocked-links": _without_locks(READ, _inside(LINKS)),
    "unlocked-listings": _without_locks(READ, lambda span: span == NAMES),
    "unlocked-lookups": _without_locks(READ, lambda span: span != NAMES and _inside(NAMES)(span)),
    "unheeded-readers": _ignoring(lambda writer, holder, held: held == READ),
    # As printed in appendix B of the dynamic versioning paper.
    "unheeded-successors": _ignoring(
        lambda one, holder, held: held == READ and one.precedes(holder)
    ),
    "not-strict": lambda: patch.object(Graph, "begin", lambda graph, vertex: None),
    "no-old-versions": lambda: patch.object(Overlay, "_successors", lambda reader, file: []),
    "unordered-adds": lambda: patch.object(LockManager, "_order_commuters", lambda *_: None),
}

if __name__ == "__main__":
    with FAULTS[sys.argv.pop(1)]():
        sys.exit(main())
