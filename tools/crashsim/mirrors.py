"""Cuts the power under a mirror. Its two disks keep, lose and tear their writes independently.

Each crash state is recovered three times: from both sides, and from either alone. Many states share
one side's image, and many recoveries give the same pages, so each is judged only once.
"""

import contextlib
import itertools
import random
from collections import Counter
from collections.abc import Hashable, Iterator
from unittest import mock

from tools.crashsim import workload
from tools.crashsim.crashes import STATES, with_rotten_root
from tools.crashsim.disk import SimulatedDisk
from tools.crashsim.image import File, Image
from tools.crashsim.life import Life, reopened
from tools.crashsim.miniature import miniature
from tools.crashsim.model import Observed, Violation, observe
from tools.crashsim.pairs import BOTH, PairLife, PairMoment, finish_catching_up, open_pair
from txfs.backup.check import check
from txfs.errors import TxfsError
from txfs.store.layout import PAGE_FILE
from txfs.store.mirror import catchup, opening, record
from txfs.store.mirror.parting import first_parting, may_have_more
from txfs.store.mirror.record import RecordFile
from txfs.store.mirror.side import Side
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.store import Store, StoreOptions

CURRENT = "crash states in which each side must have every acknowledged commit"
_LIVES = 6
_STEPS = 20
_CUTS_PER_SIDE = 2
_OPTIONS = StoreOptions(1 << 24, None)
_NEW = StoreOptions(1 << 24, MIN_SAFE_SIZE)


@contextlib.contextmanager
def _small_steps() -> Iterator[None]:
    with (
        miniature(),
        mock.patch.multiple(catchup, STEP_PAGES=8, _CHECKPOINT_PAGES=16, _GROWTH_PAGES=64),
        mock.patch.object(record, "MOST_RUNS", 8),
    ):
        yield


class MirrorSimulation:
    """Everything follows from the seed. `share` is the part of all moments that are cut."""

    def __init__(self, seed: int, share: float = 1, steps: int = _STEPS) -> None:
        self._rng = random.Random(seed)
        self._share = share
        self._steps = steps
        self.covered: Counter[str] = Counter()
        self._recovered: dict[Hashable, Observed | TxfsError] = {}
        self._checked: dict[Hashable, Observed] = {}

    @_small_steps()
    def run(self) -> None:
        """Each life starts from a kill or a power cut at some moment of the one before."""
        rng, start = self._rng, PairMoment()
        if rng.random() < 0.3:
            start = self._crash(self._without_a_mirror())
        for _ in range(_LIVES):
            self._recovered.clear()
            self._checked.clear()
            present, chance = BOTH, rng.random()
            paired = [n for n in sorted(start.current) if _is_a_whole_side(start.images[n])]
            if paired and chance < 0.25:
                present = frozenset({rng.choice(paired)})
                self.covered["lives on one side"] += 1
            elif paired and chance < 0.35:
                kept = rng.choice(paired)
                images = tuple(start.images[n] if n == kept else Image() for n in (0, 1))
                start = PairMoment(images, start.expected, frozenset({kept}))
                self.covered["sides replaced"] += 1
            start = self._crash(self._live(start, present, self._steps, rng.random() < 0.4))

    def _without_a_mirror(self) -> list[PairMoment]:
        life = Life(SimulatedDisk(), PairMoment().expected, self._new_rng())
        workload.work(life, self._steps)
        self.covered["mirrors added to a store"] += 1
        return [PairMoment((one.image, Image()), one.expected) for one in life.moments]

    def _new_rng(self) -> random.Random:
        return random.Random(self._rng.random())

    def _crash(self, moments: list[PairMoment]) -> PairMoment:
        moment = self._rng.choice(moments[len(moments) // 3 :])
        if self._rng.random() < 0.4:
            return moment
        return moment._replace(images=tuple(image.cut(self._rng) for image in moment.images))

    def _live(
        self, start: PairMoment, present: frozenset[int], steps: int, failing: bool = False
    ) -> list[PairMoment]:
        start = self._as_advised(start) if present == BOTH else start
        life = PairLife(start, self._new_rng(), present, failing)
        with mock.patch.object(opening, "AT_ONCE_PAGES", 0):
            workload.work(life, steps)
        if life.errors:
            raise Violation(f"an error although a side is sound: {life.errors[0]}")
        self.covered += life.covered
        self.covered["sides that failed while serving"] += life.has_lost_a_side
        for moment in life.pair_moments:
            if self._rng.random() < self._share:
                self._cut(moment, deeper=bool(steps))
        return life.pair_moments

    def _cut(self, moment: PairMoment, deeper: bool) -> None:
        rng = self._rng
        cuts = [self._cuts_of(image) for image in moment.images]
        for images in itertools.product(*cuts):
            self._judge(moment._replace(images=images))
        if deeper and rng.random() < 0.01:
            killed = rng.random() < 0.5
            start = moment if killed else moment._replace(images=tuple(one[0] for one in cuts))
            alone = [n for n in sorted(start.current) if _is_a_whole_side(start.images[n])]
            present = frozenset({rng.choice(alone)}) if alone and rng.random() < 0.3 else BOTH
            before = self.covered[STATES]
            self._live(start, present, steps=0)
            what = "states in the recovery from a " + ("kill" if killed else "cut")
            self.covered[what] += self.covered[STATES] - before

    def _cuts_of(self, image: Image) -> list[Image]:
        cuts = [image.cut(self._rng) for _ in range(1 if image.settled else _CUTS_PER_SIDE)]
        if self._rng.random() < 0.1:
            cuts[0] = with_rotten_root(cuts[0], self._rng)
        return cuts

    def _judge(self, state: PairMoment) -> None:
        """Only a state that has not been seen before counts."""
        keys = [_contents(image) for image in state.images]
        if is_new := (both := (keys[0], keys[1])) not in self._recovered:
            self._recovered[both] = self._recover(self._as_advised(state), BOTH)
            self.covered[STATES] += 1
        if isinstance(found := self._recovered[both], TxfsError):
            raise Violation(f"recovery from both sides fails: {found}") from found
        state.expected.allow(found)
        for side in (0, 1):
            if (alone := (side, keys[side])) not in self._recovered:
                self._recovered[alone] = self._recover(state, frozenset({side}))
            found = self._recovered[alone]
            if side in state.current:
                if isinstance(found, TxfsError):
                    raise Violation(f"recovery from side {side} fails: {found}") from found
                state.expected.allow(found)
            elif isinstance(found, TxfsError) and _is_a_whole_side(state.images[side]):
                raise Violation(f"a stale side is no store: {found}") from found
        self.covered[CURRENT] += is_new and state.current == BOTH

    def _as_advised(self, state: PairMoment) -> PairMoment:
        """A side that went on alone from a torn batch cannot prove that it was never answered.

        If the other has that batch whole, a user has to choose, and here empties the other.
        """
        if len(state.current) != 1 or not all(map(_is_a_whole_side, state.images)):
            return state
        (alone,), sides = state.current, [Side("", SimulatedDisk(one)) for one in state.images]
        its = sides[alone].record
        parting = first_parting(sides[alone]) if its and its.mark else None
        if not (parting and not parting.is_proven and may_have_more(sides[1 - alone], parting)):
            return state
        self.covered["reunions in doubt"] += 1
        return state._replace(
            images=tuple(state.images[n] if n == alone else Image() for n in (0, 1))
        )

    def _recover(self, state: PairMoment, present: frozenset[int]) -> Observed | TxfsError:
        disks = [SimulatedDisk(state.images[n]) if n in present else None for n in (0, 1)]
        is_new = not any(PAGE_FILE in dict(image.names) for image in state.images)
        try:
            store = open_pair(disks[0], disks[1], _NEW if is_new else _OPTIONS)
            finish_catching_up(store)
        except TxfsError as error:
            return error
        self.covered["recoveries"] += 1
        found = [self._check(store, _durable(disk.image())) for disk in disks if disk]
        return found[0]

    def _check(self, recovered: Store, image: Image) -> Observed:
        """Each side alone must now hold, durably, just what recovery has shown."""
        try:
            store = reopened(image)
            shown = store.root.tree, store.root.catalog, store.number
            if shown != (recovered.root.tree, recovered.root.catalog, recovered.number):
                raise Violation("after recovery, a side holds another state than was shown")
            pool, pages = store.space.pool, image.files[dict(image.names)[PAGE_FILE]].durable.pages
            unused = {p for first, n in (*pool.free, *pool.holes) for p in range(first, first + n)}
            key = shown, tuple([pages.get(p) for p in range(2, pool.total) if p not in unused])
            if key not in self._checked:
                if problems := check(store).problems:
                    raise Violation(f"after recovery: {problems[0]}")
                self._checked[key] = observe(store)
            return self._checked[key]
        except TxfsError as error:
            raise Violation(f"after recovery, a side is no store: {error}") from error


def _contents(image: Image) -> Hashable:
    """Of an image that a cut has left."""
    files = ((name, image.files[index].durable) for name, index in image.names)
    return frozenset((name, f.length, f.holes, frozenset(f.pages.items())) for name, f in files)


def _durable(image: Image) -> Image:
    """What a cut leaves that keeps nothing unsynced."""
    return Image(tuple(File(file.durable) for file in image.files), image.names)


def _is_a_whole_side(image: Image) -> bool:
    found = RecordFile(SimulatedDisk(image)).record
    return bool(found and not found.incomplete)
