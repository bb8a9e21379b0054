"""The lock manager's terms: who asks, what for, what they have noted, and how they are refused."""

import itertools
from collections.abc import Callable, Iterator, Reversible
from typing import Final

from mypy_extensions import mypyc_attr

from txfs.store.btree import Tree
from txfs.store.layout import PAGE
from txfs.txn.atoms import DATA, IMPLIED_BY, NAMES, READ, WRITE
from txfs.txn.graph import Vertex
from txfs.txn.locktable import Author, Holding, Lock

Claim = tuple[int, int, int, int]
"""A file, a range and a mode."""

# Entering notes takes a few microseconds for each, and those of one file go without a break.
_MOST_NOTES: Final = 32768
_MOST_NOTES_PER_FILE: Final = 1024
_LONGEST_LIGHT: Final = 32 * PAGE
_LONGEST_NOTED: Final = 256 * PAGE
_HEAVY: Final = 16
_MEMORY_PER_NOTE: Final = 400


@mypyc_attr(allow_interpreted_subclasses=True)
class Locker(Vertex):
    """A transaction as the lock manager sees it, and whose times and locks only that changes.

    After a commit that has predecessors it stays, as a keeper of old versions.
    """

    __slots__ = (
        "age",
        "before",
        "began",
        "claims",
        "commits",
        "committed",
        "holdings",
        "leaving",
        "memory",
        "modes",
        "name",
        "noted",
        "notes",
        "seasoned",
        "settled",
        "uid",
        "waited_for",
    )

    def __init__(self, name: bytes | None, uid: int = 0) -> None:
        super().__init__()
        self.name = name
        self.uid = uid
        self.age = 0
        """Lower is older. A retry has the age of its first attempt."""
        self.seasoned = False
        """A retry wins a cycle against a younger transaction."""
        self.leaving = False
        """It will not commit, and holds its locks only while its changes are being saved."""
        self.began = 0
        self.settled = 0
        self.committed = 0
        """When it committed, if its locks were kept. These three times are on one clock."""
        self.commits = (0, 0)
        """For a keeper: how many commits had changed the store before it, and how many after."""
        self.holdings: dict[int, Holding] = {}
        """Without the files in `noted`. `LockManager.holdings_of` has all."""
        self.noted: dict[int, dict[Lock, int]] = {}
        """By file, each with its weight: a lock that takes long to enter counts as several."""
        self.notes = 0
        """The sum of those weights."""
        self.modes = 0
        self.memory = 0
        """Roughly what its locks take."""
        self.claims: list[Claim] | None = None if name else []
        """A plain operation runs without a break, so its locks are checked but only noted here."""
        self.waited_for: set[int] = set()
        """When the writers began for which `read_wait` has been spent."""
        self.before: Tree | None = None
        """The store just before this commit, which holds the old versions of what it wrote."""

    def inherit_age(self, attempt: "Locker") -> None:
        self.age, self.seasoned = attempt.age, True

    def stop_waiting_for(self, writers: list["Locker"]) -> None:
        self.waited_for.update(writer.began for writer in writers)

    def read_before_at(self, tree: Tree | None) -> None:
        self.before = tree

    def files(self, modes: int) -> Iterator[int]:
        """Those on which it has a lock in one of these modes, entered or noted."""
        for file, holding in self.holdings.items():
            if holding.modes & modes:
                yield file
        for file, noted in self.noted.items():
            if any(mode & modes for _, _, mode in noted):
                yield file

    def has_noted(self, file: int, low: int, high: int, mode: int) -> bool | None:
        """Whether its notes cover a range. None if that may take several of them."""
        answer: bool | None = False
        for start, end, held in self.noted.get(file, ()):
            if held & IMPLIED_BY[mode] and start < high and low < end:
                if start <= low and high <= end:
                    return True
                answer = None
        return answer

    def author_in(self, file: int) -> Author:
        holding = self.holdings.get(file)
        return (holding and holding.author) or Author(self.name, self.uid)

    def contemporaries(self, committed: Reversible["Locker"]) -> Iterator["Locker"]:
        """Of commits in their order, those made since this began, newest first."""
        return itertools.takewhile(lambda other: other.committed > self.began, reversed(committed))


class Notes:
    """Locks that are granted, but not yet entered in their file's table.

    Most files are used by one transaction at a time, and nobody ever searches their locks. So the
    first to come only notes its locks. A file has either notes or a table, and `LockManager` turns
    the notes into a table before it decides anything about the file.
    """

    def __init__(self) -> None:
        self.most = _MOST_NOTES
        """For one transaction."""
        self._takers: dict[int, Locker] = {}

    def __len__(self) -> int:
        return len(self._takers)

    def take(self, locker: Locker, file: int, low: int, high: int, mode: int) -> bool:
        """For a file without a table. Returns False if the lock needs one."""
        lock, noted = (low, high, mode), locker.noted.get(file)
        if noted is None:
            if file in self._takers:
                return False
            if locker.claims is not None:
                locker.claims.append((file, low, high, mode))
                return True
        elif lock in noted:
            return True
        elif mode == WRITE and _is_one_name(low, high) and (low, high, READ) in noted:
            # The kernel looks a name up before it changes it. One note does for both.
            noted[lock] = noted.pop((low, high, READ))
            return True
        weight = _weight(low, high)
        if not weight or locker.notes >= self.most:
            return False
        if noted is None:
            noted = locker.noted[file] = {}
            self._takers[file] = locker
        elif len(noted) * weight >= _MOST_NOTES_PER_FILE:
            return False
        noted[lock] = weight
        locker.notes += weight
        locker.memory += _MEMORY_PER_NOTE * weight
        return True

    def remove(self, file: int) -> tuple[Locker, list[Lock]] | None:
        """The file's notes, in the order in which they were taken."""
        locker = self._takers.pop(file, None)
        if locker is None:
            return None
        noted = locker.noted.pop(file)
        weight = sum(noted.values())
        locker.notes -= weight
        locker.memory -= _MEMORY_PER_NOTE * weight
        return locker, list(noted)

    def drop(self, locker: Locker) -> None:
        for file in locker.noted:
            del self._takers[file]
        locker.memory -= _MEMORY_PER_NOTE * locker.notes
        locker.noted, locker.notes = {}, 0


def _is_one_name(low: int, high: int) -> bool:
    return NAMES[0] <= low < NAMES[1] and high == low + 1


def _weight(low: int, high: int) -> int:
    """1 if a range takes few blocks of a lock tree, or few lock words. 0 if it is not noted."""
    if low >= DATA[1]:
        return 1
    size = high - low
    if not (size | low) & size - 1:
        return 1
    if size > _LONGEST_NOTED or (low | high) % PAGE:
        return 0
    return 1 if size <= _LONGEST_LIGHT else _HEAVY


@mypyc_attr(allow_interpreted_subclasses=True, weakrefs=True)
class Request:
    def __init__(
        self,
        locker: Locker,
        file: int,
        low: int,
        high: int,
        mode: int,
        entry: bytes | None = None,
        blockers: list[Locker] | None = None,
        optional: bool = False,
    ) -> None:
        self.locker = locker
        self.file = file
        self.low = low
        self.high = high
        self.mode = mode
        self.entry = entry
        """The name in the directory `file` that the range stands for, for messages."""
        self.blockers = [] if blockers is None else blockers
        self.optional = optional
        """A read that may take the older version instead of waiting on."""
        self.wake: Callable[[], None] = _wake_nobody

    def overlaps(self, other: "Request") -> bool:
        return self.file == other.file and self.low < other.high and other.low < self.high


def _wake_nobody() -> None:
    pass


class Blocked(Exception):
    """The request must wait for its blockers. Nothing was granted."""

    def __init__(self, request: Request) -> None:
        self.request = request


class Cycle(Exception):
    """Neither granting the request nor waiting leaves a serial order with `other` in it."""

    def __init__(self, request: Request, other: Locker) -> None:
        self.request = request
        self.other = other
