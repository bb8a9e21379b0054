"""Section 3 of Gukal, Omiecinski and Ramachandran, as a discrete-event simulation.

Only the clock and the transactions are simulated. Every decision is made by `LockManager`.
"""

import heapq
import itertools
import random
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from txfs.txn.atoms import READ, UPDATE, WRITE
from txfs.txn.locker import Blocked, Cycle, Locker, Request
from txfs.txn.locks import LockManager

CONCURRENT = 50
REFERENCES = 100
_RECORDS_PER_PAGE = 20
_RECORD_BYTES = 128
# Times are in milliseconds.
_LOCK = 0.5
_LATCH = 0.05
_LONGEST_OPERATION = 10.0
_SAMPLE_INTERVAL = 50.0

Process = Generator[float | Request, None, None]
"""Yields how long it works, or the request that it waits for."""


class Reference(NamedTuple):
    record: int
    updates: bool
    duration: float


@dataclass
class Outcome:
    """Means are over the samples taken while all 50 transactions run."""

    blocked: float = 0
    versions: float = 0
    most_versions: int = 0
    restarts: int = 0
    commits: int = 0
    seconds: float = 0


def workload(seed: int, records: int, updates: float) -> Iterator[list[Reference]]:
    """80% of the references go to 20% of the records."""
    draw, hot = random.Random(seed), records // 5
    while True:
        chosen: dict[int, None] = {}
        while len(chosen) < REFERENCES:
            chosen[draw.randrange(hot) if draw.random() < 0.8 else draw.randrange(hot, records)] = (
                None
            )
        yield [
            Reference(record, draw.random() < updates, draw.uniform(0, _LONGEST_OPERATION))
            for record in chosen
        ]


class Simulation:
    def __init__(self, versions: bool, transactions: Iterator[list[Reference]]) -> None:
        self._locks = LockManager(versions=versions, patient_reads=False, dropped=self._drop)
        self._transactions = transactions
        self._now = 0.0
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._versions: dict[Locker, int] = {}
        """As in the paper, a version counts from its write until nobody can read the one before."""
        self._samples: list[tuple[int, int]] = []
        self._outcome = Outcome()

    def run(self, commits: int) -> Outcome:
        outcome = self._outcome
        for _ in range(CONCURRENT):
            self._resume(self._terminal())
        self._sample()
        while outcome.commits < commits:
            self._now, _, action = heapq.heappop(self._events)
            action()
        blocked, versions = zip(*self._samples, strict=True)
        outcome.blocked = sum(blocked) / len(blocked)
        outcome.versions, outcome.most_versions = sum(versions) / len(versions), max(versions)
        outcome.seconds = self._now / 1000
        return outcome

    def _after(self, delay: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self._now + delay, next(self._numbers), action))

    def _sample(self) -> None:
        if not self._events:
            raise RuntimeError("all transactions wait: a deadlock was missed")
        self._samples.append((len(self._locks.queue), sum(self._versions.values())))
        self._after(_SAMPLE_INTERVAL, self._sample)

    def _resume(self, process: Process) -> None:
        step = next(process)
        if isinstance(step, Request):
            step.wake = partial(self._wake, step, process)
        else:
            self._after(step, partial(self._resume, process))

    def _wake(self, request: Request, process: Process) -> None:
        request.wake = lambda: None
        self._after(0, partial(self._resume, process))

    def _drop(self, locker: Locker) -> None:
        self._versions.pop(locker, None)

    def _terminal(self) -> Process:
        """Runs one transaction after another. A victim starts again with the same references."""
        for references in self._transactions:
            while True:
                locker = self._locks.begin(Locker(b"simulated"))
                try:
                    yield from self._attempt(locker, references)
                    break
                except Cycle:
                    self._locks.abort(locker)
                    self._drop(locker)
                    self._outcome.restarts += 1
            if not self._locks.commit(locker):
                self._drop(locker)
            self._outcome.commits += 1

    def _attempt(self, locker: Locker, references: list[Reference]) -> Process:
        for record, updates, duration in references:
            yield from self._lock(locker, record, UPDATE if updates else READ)
            yield _LOCK + 2 * _LATCH + duration
            if updates:
                yield from self._lock(locker, record, WRITE)
                self._versions[locker] = self._versions.get(locker, 0) + self._locks.versions
                yield _LOCK + 2 * _LATCH
        yield _LOCK * len(references)  # Releasing a lock costs as much as taking it.

    def _lock(self, locker: Locker, record: int, mode: int) -> Process:
        """Each of the paper's pages is a file here, and a record is a range of its atoms."""
        page, slot = divmod(record, _RECORDS_PER_PAGE)
        low, waiting = slot * _RECORD_BYTES, None
        try:
            while True:
                try:
                    return self._locks.acquire(locker, page, low, low + _RECORD_BYTES, mode)
                except Blocked as blocked:
                    self._locks.enqueue(blocked.request, waiting)
                    waiting = blocked.request
                yield waiting
        finally:
            if waiting:
                self._locks.dequeue(waiting)
