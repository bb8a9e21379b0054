"""One life of a store on two simulated disks, either of which may be missing or fail."""

import errno
import random
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from tools.crashsim.disk import Fault, SimulatedDisk
from tools.crashsim.image import Image
from tools.crashsim.life import Life, Moment
from tools.crashsim.model import Expected, Violation
from txfs.store.disk import CachingDisk, Disk
from txfs.store.mirror.catchup import CatchUp
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.opening import Wrap, open_mirrored
from txfs.store.mirror.side import Absent, Side, State
from txfs.store.store import Store, StoreOptions

PATHS = "/first", "/second"
BOTH = frozenset({0, 1})


class PairMoment(NamedTuple):
    images: tuple[Image, ...] = (Image(), Image())
    expected: Expected = Expected()
    current: frozenset[int] = frozenset()
    """The sides that must each have every acknowledged commit."""


def open_pair(
    first: SimulatedDisk | None,
    second: SimulatedDisk | None,
    options: StoreOptions,
    wrap: Wrap = lambda disk: disk,
) -> Store:
    """It is degraded if a disk is missing."""
    sides = [
        Side(path, disk) if disk else Absent(path, "it is unplugged")
        for path, disk in zip(PATHS, (first, second), strict=True)
    ]
    degraded = not (first and second)
    return open_mirrored(sides[0], sides[1], options, degraded=degraded, threaded=False, wrap=wrap)


def finish_catching_up(store: Store) -> None:
    if store.mirror and (side := store.mirror.catching_up):
        CatchUp(store, store.mirror, side).run()


class _Stepped:
    """Stands between the store and its mirror, so that work can be suspended between calls."""

    fault = None

    def __init__(self, disks: list[SimulatedDisk]) -> None:
        self._disks = disks
        self._stepper = SimulatedDisk()
        self.mirror: MirroredDisk | None = None
        self.between_calls: Callable[[], None] = lambda: None

    def wrap(self, mirror: CachingDisk) -> Disk:
        assert isinstance(mirror, MirroredDisk)
        self.mirror = mirror
        return cast(Disk, self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.mirror, name)

    @property
    def punched_pages(self) -> int:
        return max(disk.punched_pages for disk in self._disks)

    def step(self, work: Callable[[], None], done: int) -> bool:
        self.between_calls()
        return self._stepper.step(work, done)

    def write(self, name: str, offset: int, data: bytes | memoryview) -> None:
        if self.mirror and not self._stepper.passed_over():
            self.mirror.write(name, offset, data)

    def punch(self, name: str, offset: int, length: int) -> None:
        if self.mirror and not self._stepper.passed_over():
            self.mirror.punch(name, offset, length)

    def sync(self, name: str) -> None:
        if self.mirror and not self._stepper.passed_over():
            self.mirror.sync(name)


class PairLife(Life):
    def __init__(
        self, start: PairMoment, rng: random.Random, present: frozenset[int], failing: bool
    ) -> None:
        """If `failing`, one call fails on a side that the store can do without."""
        self.disks = [SimulatedDisk(image) for image in start.images]
        self._stepped = _Stepped(self.disks)
        super().__init__(cast(SimulatedDisk, self._stepped), start.expected, rng)
        self.pair_moments: list[PairMoment] = []
        self._present = present
        self._current = start.current & present
        self._failing = failing
        self._opened = False
        for disk in self.disks:
            disk.on_change = self._note

    def now(self) -> Moment:
        return Moment(Image(), self.expected())

    def _note(self) -> None:
        if self._opened:
            self._current = self._in_state(State.CURRENT)
        images = tuple(disk.image() for disk in self.disks)
        self.pair_moments.append(PairMoment(images, self.expected(), self._current))

    def _in_state(self, state: State) -> frozenset[int]:
        sides = self._stepped.mirror.sides if self._stepped.mirror else ()
        return frozenset(n for n, s in enumerate(sides) if isinstance(s, Side) and s.state is state)

    def open_disk(self, options: StoreOptions) -> Store:
        first, second = (self.disks[n] if n in self._present else None for n in (0, 1))
        store = open_pair(first, second, options, self._stepped.wrap)
        mirror, behind = store.mirror, self._in_state(State.CATCHING_UP)
        assert mirror
        if self._current == BOTH and (behind or mirror.copied_pages):
            raise Violation("a crash alone has made a side catch up")
        self._opened = True
        if side := mirror.catching_up:
            self._catch_up_meanwhile(CatchUp(store, mirror, side))
        if self._failing and self._present == BOTH:
            disk = self.disks[self.rng.choice(sorted(behind or BOTH))]
            call = disk.calls + self.rng.randint(1, 120)
            disk.fault = Fault(call, errno.EIO, evicts=self.rng.random() < 0.5)
        return store

    def _catch_up_meanwhile(self, catch_up: CatchUp) -> None:
        pace = self.rng.choice((0.1, 0.5, 1))

        def sometimes() -> None:
            if catch_up.under_way and self.rng.random() < pace:
                catch_up.step()
                self.covered["catch-ups finished while serving"] += len(self._current) == 1 and (
                    self._in_state(State.CURRENT) == BOTH
                )

        self._stepped.between_calls = sometimes

    @property
    def has_lost_a_side(self) -> bool:
        return bool(self._in_state(State.FAILED))
