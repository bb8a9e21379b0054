"""Cuts the power at every moment of a store's lives, and judges what recovery makes of it."""

import contextlib
import math
import random
from collections import Counter
from collections.abc import Callable
from functools import partial

from tools.crashsim import workload
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import Image, Write
from tools.crashsim.life import Life, Moment, reopened
from tools.crashsim.miniature import miniature
from tools.crashsim.model import Expected, Violation
from tools.crashsim.upgrading import writing_format_1
from txfs.backup.check import check
from txfs.errors import TxfsError
from txfs.store.layout import FORMAT_VERSION, PAGE, PAGE_FILE, ROOT_SLOTS
from txfs.store.root import read_roots

STATES = "crash states"
_LIVES = 4
_STEPS = 30
_UPGRADES = 20
_CUTS_PER_MOMENT = 2
_GLANCES: tuple[tuple[float, float], ...] = (1, 20), (0.1, 150)
"""A share of the moments, and the most crash states: a store's creation, then a thin sample."""


class _Enough(Exception):
    """A simulation has tried as many crash states as it was to."""


class Simulation:
    """Everything follows from the seed.

    `without` names a sync to remove. `share` is the part of all moments at which the power is cut.
    """

    def __init__(self, seed: int, without: str | None = None, share: float = 1) -> None:
        self._rng = random.Random(seed)
        self._without = without
        self._share = share
        self.most_states = math.inf
        self.covered: Counter[str] = Counter()
        self.syncs: set[str] = set()

    @miniature()
    def run(self) -> None:
        """Each life starts from a kill or a power cut at some moment of the one before."""
        rng, start = self._rng, Moment(Image(), Expected())
        for dump in workload.make_dumps(rng) if rng.random() < 0.3 else ():
            life = self._live(start, partial(workload.load, dump=dump))
            start = self._live(self._crash(life), partial(workload.load, dump=dump)).now()
        if not start.image.files and rng.random() < 0.5:
            with writing_format_1():
                old = self._live(start, partial(workload.work, steps=_STEPS, branches=False), False)
            for _ in range(_UPGRADES):
                self._upgrade(start := self._crash(old))
        for _ in range(_LIVES):
            start = self._crash(self._live(start, partial(workload.work, steps=_STEPS)))

    def _upgrade(self, moment: Moment) -> None:
        """A release that knows only format 1 must be refused by whichever root it finds."""
        if self._rng.random() < 0.25:
            moment = moment._replace(image=self._with_rotten_root(moment.image.cut(self._rng)))
        life = self.recover(moment)
        roots = read_roots(SimulatedDisk(life.disk.image().cut(self._rng)))
        if [root and root.format for root in roots] != [FORMAT_VERSION] * ROOT_SLOTS:
            raise Violation("an upgrade has left a root of the old format")
        self.covered["upgrades"] += 1
        if self._rng.random() < self._share:
            self.covered["cuts during an upgrade"] += self._cut_recovery(life)

    def _crash(self, life: Life) -> Moment:
        image, expected = self._rng.choice(life.moments[len(life.moments) // 3 :])
        return Moment(image if self._rng.random() < 0.5 else image.cut(self._rng), expected)

    def _life(self, start: Moment) -> Life:
        disk = SimulatedDisk(start.image, without=self._without)
        return Life(disk, start.expected, random.Random(self._rng.random()))

    def _live(self, start: Moment, script: Callable[[Life], None], cutting: bool = True) -> Life:
        life = self._life(start)
        script(life)
        if life.errors:
            raise Violation(f"an error on a sound disk: {life.errors[0]}")
        self.covered += life.covered
        self.syncs.update(life.disk.syncs)
        for moment in life.moments if cutting else ():
            if self._rng.random() >= self._share:
                continue
            for _ in range(1 if moment.image.settled else _CUTS_PER_MOMENT):
                self.cut(moment)
            if self._rng.random() < _chance_of_kill(moment.image):
                self.covered["kills, then cuts"] += self._cut_recovery(self.recover(moment))
        return life

    def cut(self, moment: Moment) -> None:
        """One crash state."""
        if self.covered[STATES] >= self.most_states:
            raise _Enough
        image = moment.image.cut(self._rng)
        if self._rng.random() < 0.25:
            image = self._with_rotten_root(image)
        life = self.recover(Moment(image, moment.expected))
        self.covered[STATES] += 1
        if self._rng.random() < 0.03:
            self.covered["cuts during recovery"] += self._cut_recovery(life)

    def _cut_recovery(self, life: Life) -> int:
        for moment in life.moments:
            self.cut(moment)
        return len(life.moments)

    def _with_rotten_root(self, image: Image) -> Image:
        rotten = with_rotten_root(image, self._rng)
        self.covered["rotten roots"] += rotten is not image
        return rotten

    def recover(self, moment: Moment) -> Life:
        """Requires an allowed state and a clean store."""
        life = self._life(moment)
        try:
            store = life.open()
            self.syncs.update(life.disk.syncs)
            if life.state.prepared and self._rng.random() < 0.2:
                workload.commit_prepared(life, store)
                life.now().expected.match(store)
            problems = [*map(str, life.errors), *check(reopened(life.disk.image())).problems]
        except TxfsError as error:
            raise Violation(f"recovery fails: {error}") from error
        if problems:
            raise Violation(f"after recovery: {problems[0]}")
        return life


def with_rotten_root(image: Image, rng: random.Random) -> Image:
    """The loss of one of two whole roots must go unnoticed, whenever the power was cut."""
    with contextlib.suppress(OSError):
        if all(read_roots(SimulatedDisk(image))):
            return image.flipped(PAGE_FILE, rng.randrange(ROOT_SLOTS) * PAGE + 20)
    return image


def _chance_of_kill(image: Image) -> float:
    """A kill is at its worst when it leaves a root in the cache alone."""
    changes = [change for file in image.files[:1] for change in file.unsynced]
    if any(isinstance(change, Write) and change.page < ROOT_SLOTS for change in changes):
        return 0.3
    return 0 if image.settled else 0.04


def seed_that_misses(sync: str, seeds: range) -> str | None:
    """Removes a sync, and describes the first violation that follows."""
    glances = [(seed, share, most) for seed in seeds for share, most in _GLANCES]
    for seed, share, most_states in [*glances, *((seed, 1, math.inf) for seed in seeds)]:
        simulation = Simulation(seed, without=sync, share=share)
        simulation.most_states = most_states
        try:
            with contextlib.suppress(_Enough):
                simulation.run()
        except Violation as violation:
            return f"seed {seed}, after {simulation.covered[STATES]} crash states: {violation}"
    return None
