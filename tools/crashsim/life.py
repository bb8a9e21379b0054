"""One life of a store, from its opening to its end, and every instant at which it could crash."""

import random
from collections import Counter
from typing import NamedTuple

from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import Image
from tools.crashsim.model import Expected, Files, State
from txfs.errors import TxfsError
from txfs.store.recovery import open_store
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.store import Store, StoreOptions


class Moment(NamedTuple):
    image: Image
    expected: Expected


class Life:
    def __init__(self, disk: SimulatedDisk, expected: Expected, rng: random.Random) -> None:
        self.disk = disk
        self.rng = rng
        self.moments: list[Moment] = []
        self.successes_after_fault: list[Moment] = []
        self.covered: Counter[str] = Counter()
        self.errors: list[TxfsError] = []
        self._states = list(expected.states)
        self._acknowledged = 0
        self.unsettled = expected.unsettled
        self.unsettled_branch = expected.unsettled_branch
        disk.on_change = self._note

    @property
    def state(self) -> State:
        return self._states[-1]

    def expected(self) -> Expected:
        states = tuple(self._states[self._acknowledged :])
        return Expected(states, self.unsettled, self.unsettled_branch)

    def now(self) -> Moment:
        return Moment(self.disk.image(), self.expected())

    def _note(self) -> None:
        self.moments.append(self.now())

    def begin(self, state: State) -> int:
        """From now on a crash may leave this state. Returns its place in the order of commits."""
        self._states.append(state)
        return len(self._states) - 1

    def retract(self) -> None:
        """The last commit was refused, so it must never appear."""
        self._states.pop()

    def acknowledge(self, place: int | None = None) -> None:
        place = len(self._states) - 1 if place is None else place
        self._acknowledged = max(self._acknowledged, place)
        self._note()
        if self.disk.fault and self.disk.calls >= self.disk.fault.call:
            self.successes_after_fault.append(self.now())

    def settle(self, snapshots: dict[bytes, Files]) -> None:
        self._states = [state._replace(snapshots=snapshots) for state in self._states]
        self.unsettled = None
        self._note()

    def settle_branch(self, exists: bool) -> None:
        if not exists:
            self._states = [state.without_branch(self.unsettled_branch) for state in self._states]
        self.unsettled_branch = None
        self._note()

    def open(self) -> Store:
        """Whatever recovery shows has to stay."""
        options = StoreOptions(
            self.rng.choice((1 << 20, 1 << 24)),
            self.rng.choice((2, 2, 2, 3)) * MIN_SAFE_SIZE // 2,
            whole_pages=self.rng.random() < 0.2,
        )
        store = self.open_disk(options)
        # Looking at the store must not use up a call that is meant to fail.
        shown = reopened(self.disk.image()) if self.disk.fault else store
        self._states, self._acknowledged = [self.now().expected.match(shown)], 0
        self.unsettled = self.unsettled_branch = None
        self._note()
        return store

    def open_disk(self, options: StoreOptions) -> Store:
        return open_store(self.disk, options, create=True)


def reopened(image: Image) -> Store:
    return open_store(SimulatedDisk(image), StoreOptions(read_only=True))
