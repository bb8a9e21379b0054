"""Compacts a store while it is in use.

Each step surveys a window of keys, copies the pages that its pass chooses, and forces trees that
name the copies. To a crash that is a force like any other. Commits go on during the copying, and
pause only while the trees that take commits are rewritten and placed.
"""

import contextlib
import errno
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from txfs.errors import DamageError, TxfsError
from txfs.store.compaction.moves import Move, Rewriter, copy
from txfs.store.compaction.passes import Evacuate, Gather, Pack, Pass, Piece
from txfs.store.compaction.survey import END, Window, survey
from txfs.store.durability.forces import Relocation
from txfs.store.layout import PAGE, Pointer, blob_pages
from txfs.store.node import Node
from txfs.store.pagefile import lay_out_blob
from txfs.store.root import Snapshot
from txfs.store.runs import Run
from txfs.store.space.ledger import Retired
from txfs.store.space.pool import write_error
from txfs.store.stalls.attempts import repeating
from txfs.store.steps import Steps, in_turns
from txfs.store.writer import Writer

STEP_PAGES = 4096
_LEAST_STEP_PAGES = 8
# What one round vacates can be filled only by the next.
_PACKING_ROUNDS = 3
_RUNS_PER_STEP = 8
_EXTENTS_PER_STEP = 128


class Compacted(NamedTuple):
    """In bytes."""

    length_before: int
    length: int
    """Of the page file."""
    moved: int
    pinned: int
    """What should have moved, but has to stay where it is for an open or prepared transaction."""


async def compact(
    writer: Writer, check: Callable[[], None] = lambda: None, step_pages: int = STEP_PAGES
) -> Compacted:
    """`check` is called before each step, and may raise to stop. What has been moved stays so."""
    try:
        return await _Compactor(writer, check, step_pages).run()
    except DamageError as error:
        raise DamageError(
            f"cannot compact the store: {error}; `txfs check` names the damaged files, "
            "which have to be replaced or deleted first"
        ) from None


class _Compactor:
    def __init__(self, writer: Writer, check: Callable[[], None], step_pages: int) -> None:
        self._writer = writer
        self._store = writer.store
        self._pool = writer.store.space.pool
        self._check = check
        self._step_pages = step_pages
        self._kept = set(self._store.space.kept)
        self._moved = self._pinned = 0

    async def run(self) -> Compacted:
        pool, before = self._pool, self._pool.total
        await self._writer.force()
        await self._sweep(Gather(pool))
        pinned, evacuate = self._pinned, Evacuate(pool)
        await in_turns(evacuate.find_zones())
        if evacuate.zones:
            await self._sweep(evacuate)
        for _ in range(_PACKING_ROUNDS):
            length, pack = pool.total, Pack(pool)
            await self._sweep(pack)
            await self._lower_free_pages(pack)
            if pool.total >= length:
                break
        prepared = [run for record in self._store.prepared.values() for run in record.runs]
        pinned = max(pinned, self._pinned) + sum(
            run[1] for run in prepared if pack.wants_empty(*run)
        )
        return Compacted(*(PAGE * pages for pages in (before, pool.total, self._moved, pinned)))

    async def _sweep(self, how: Pass) -> None:
        low, pages, self._pinned = b"", self._step_pages, 0
        while low != END:
            self._check()
            await self._writer.give_back(self._pool.free.pages)
            try:
                async with self._writer.between_forces():
                    low = await self._step(how, low, pages)
            except TxfsError as error:
                if error.errno != errno.ENOSPC or pages <= _LEAST_STEP_PAGES:
                    raise
                pages //= 2
                await self._writer.force()
                await self._writer.give_back(self._pool.free.pages, keep_slack=False)

    async def _step(self, how: Pass, low: bytes, pages: int) -> bytes:
        """Returns where the next one begins."""
        store = self._store
        store.check_writable()
        others = [branch.top for branch in store.branches.values()]
        others += [snapshot.tree for snapshot in store.snapshots.with_bases]
        window = await repeating(lambda: in_turns(survey(store.tree, others, low, pages)))
        with contextlib.closing(_Step(self._writer, how, window)) as step:
            pinned = await in_turns(step.plan(self._newest_kept()))
            await step.carry_out()
        self._moved += step.pages
        self._pinned += pinned
        return window.high

    def _newest_kept(self) -> int:
        """Moving what a version can read frees nothing, if it is kept for longer than a step."""
        earlier, self._kept = self._kept, set(self._store.space.kept)
        return max(earlier & self._kept, default=-1)

    async def _lower_free_pages(self, pack: Pack) -> None:
        """The free pages that the store keeps from the host must not keep the file long."""
        await self._writer.give_back(self._pool.free.pages, keep_slack=False)
        lowest = _Private(self._writer, pack)
        with contextlib.closing(lowest), contextlib.suppress(TxfsError):
            await in_turns(lowest.take_for_nodes(self._store.budget.margin()))
        await in_turns(self._store.space.catch_up())
        await self._writer.give_back(self._pool.free.pages, keep_slack=False)


class _Private:
    """Pages that a pass has taken. They are freed again unless they are handed over."""

    def __init__(self, writer: Writer, how: Pass) -> None:
        self._store = writer.store
        self._how = how
        self._runs: list[Run] = []

    def take(self, run: Run) -> Steps[None]:
        self._store.budget.allocate_run(*run)
        self._runs.append(run)
        if len(self._runs) % _RUNS_PER_STEP == 0:
            yield

    def take_for_nodes(self, pages: int) -> Steps[list[Run]]:
        runs: list[Run] = []
        while pages:
            runs.append(self._how.target_for_nodes(pages, sum(runs[-1]) if runs else 0))
            yield from self.take(runs[-1])
            pages -= runs[-1][1]
        return runs

    def hand_over(self) -> None:
        self._runs = []

    def close(self) -> None:
        self._store.space.give_back(self._runs)
        self._runs = []


class _Step:
    """No force may come between its survey and its end."""

    def __init__(self, writer: Writer, how: Pass, window: Window) -> None:
        self._writer = writer
        self._store = writer.store
        self._how = how
        self._window = window
        self._private = _Private(writer, how)
        self._moves: list[Move] = []
        self._newest_kept = -1

    @property
    def pages(self) -> int:
        return sum(move.source.pages for move in self._moves)

    def plan(self, newest_kept: int) -> Steps[int]:
        """Takes the targets. Returns how many pages have to stay for a kept version."""
        self._newest_kept, pinned = newest_kept, 0
        for index, piece in enumerate(self._how.choose(self._window), 1):
            if any(extent.born <= newest_kept for extent in piece):
                pinned += sum(extent.pages for extent in piece)
            else:
                yield from self._plan_piece(piece)
            if index % _RUNS_PER_STEP == 0:
                yield
        return pinned

    def _plan_piece(self, piece: Piece) -> Steps[None]:
        left, waiting = sum(extent.pages for extent in piece), piece[::-1]
        while left and (run := (yield from self._how.target(left, waiting[-1].start))):
            yield from self._private.take(run)
            target, room = run
            left -= room
            while room:
                extent = waiting.pop()
                if extent.pages > room:
                    waiting.append(extent.part(room, extent.pages))
                    extent = extent.part(0, room)
                self._moves.append(Move(extent, target))
                target, room = target + extent.pages, room - extent.pages
                if len(self._moves) % _EXTENTS_PER_STEP == 0:
                    yield

    def _misplaced_node(self, place: Pointer) -> bool:
        return place.born > self._newest_kept and self._how.misplaced(place)

    def _catalog_places(self) -> list[Pointer]:
        """Of what the catalog names besides trees. These move with the last window."""
        store = self._store
        states = (record.state for record in store.prepared.values())
        places = [store.root.catalog, *store.space.bitmap.places.values(), *states]
        return [place for place in places if place and self._window.high == END]

    async def carry_out(self) -> None:
        store, window = self._store, self._window
        # Decided once, since taking pages changes what a pass would say.
        misplaced = set(filter(self._misplaced_node, window.places))
        misplaced |= set(filter(self._how.misplaced, self._catalog_places()))
        if not self._moves and not misplaced:
            return
        await self._writer.run_blocking(partial(copy, store.pages, self._moves))
        rewriter = Rewriter(store.nodes, window, self._moves, misplaced.__contains__)
        snapshots = {}
        for snapshot in store.snapshots.with_bases:
            if root := await in_turns(rewriter.rewrite(snapshot.tree)):
                snapshots[snapshot] = root
        await self._writer.force_after(self._relocation(rewriter, snapshots, misplaced))

    def _relocation(
        self, rewriter: Rewriter, snapshots: dict[Snapshot, Node], misplaced: set[Pointer]
    ) -> Steps[Relocation]:
        store = self._store
        root = (yield from rewriter.rewrite(store.tree.root)) or store.tree.root
        branches = {}
        for branch in store.branches.values():
            if top := (yield from rewriter.rewrite(branch.top)):
                branches[branch] = top
        # Every version up to the present one may be kept, and then reads the old pages.
        filled, vacated, needless = yield from rewriter.outcome(store.number + 1)
        states = {}
        for name, record in list(store.prepared.items()):
            if record.state in misplaced:
                states[name] = yield from self._copy_state(record.state)
                filled += states[name].runs
                vacated += [Retired(*run) for run in record.state.runs]
        pages = rewriter.debt + store.budget.debt + store.budget.catalog_pages()
        arena = yield from self._private.take_for_nodes(pages)
        store.space.bitmap.evict(misplaced.__contains__)
        self._private.hand_over()
        store.space.give_back(needless)
        return Relocation(root, snapshots, branches, states, filled, vacated, arena)

    def _copy_state(self, state: Pointer) -> Steps[Pointer]:
        data = self._store.pages.read_blob(state)
        runs = yield from self._private.take_for_nodes(blob_pages(len(data)))
        pointer, writes = lay_out_blob(data, runs, 0)
        try:
            self._store.pages.write(writes)
        except OSError as error:
            raise write_error(error) from None
        return pointer

    def close(self) -> None:
        self._private.close()
