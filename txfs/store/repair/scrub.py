"""Reads every copy of every page that a store in use holds, and repairs what has a good copy.

It goes through the forced trees, oldest first and in steps, and holds off forces during each step.
So the pages that a step reads are on the disk and keep their owner, and between steps nothing is
pinned. As in `verify`, a tree answers only for what was born since the snapshot before it. What is
written after the scrub has begun need not be read.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from txfs.store.btree import ALL_KEYS
from txfs.store.layout import (
    BLOB_COPIES,
    EXTENT,
    LOST,
    MIRROR_FILE,
    PAGE,
    PAGE_FILE,
    SAFE_FILE,
    Extent,
    Pointer,
    is_page_key,
    key_file,
    key_page,
    page_checksums,
    page_key,
)
from txfs.store.mirror.side import State, roots_of
from txfs.store.node import Node, decode_node
from txfs.store.records import Prepare
from txfs.store.repair.mender import holds, read_runs
from txfs.store.repair.pacing import giving_way
from txfs.store.root import Snapshot, pack_root
from txfs.store.runs import RunSet
from txfs.store.safe import Safe, owner_of
from txfs.store.writer import Writer
from txfs.text import show

STEP_BYTES = 2 << 20
_COST_OF_A_READ = 32 << 10
Top = Callable[[], Node | Pointer | None]
"""Where a tree is now, or None if it has been deleted."""


@dataclass
class Losses:
    """What has no good copy."""

    pages: RunSet = field(default_factory=RunSet)
    keys: set[bytes] = field(default_factory=set)
    """Under which some tree holds one of those pages, or a page that an earlier recovery lost."""
    nodes: dict[Pointer, tuple[bytes, bytes]] = field(default_factory=dict)
    """With the range of their keys."""
    others: list[str] = field(default_factory=list)


@dataclass
class _Job:
    top: Top
    number: int
    """It holds all that any later tree holds of what was born up to this commit."""
    is_snapshot: bool = False
    low: bytes = b""
    """The keys below this are done."""


class Scrub:
    def __init__(
        self,
        writer: Writer,
        extents_of: Callable[[Prepare], list[Extent]],
        check: Callable[[], None],
    ) -> None:
        """`check` is called before each step, and may raise to stop."""
        self._extents_of = extents_of
        self._writer = writer
        self._store = store = writer.store
        self._mender = store.pages.mender
        self._check = check
        self._jobs: deque[_Job] = deque()
        self._known: set[Snapshot] = set()
        self._done: list[int] = [-1]
        """The numbers of the snapshots that have been read to their end."""
        self._budget = 0
        self._lost_catalog: set[Pointer] = set()
        self.checked_bytes = 0
        self.losses = Losses()

    async def run(self) -> None:
        store, prepared = self._store, [*self._store.prepared.values()]
        await self._force()
        await self._step(self._check_fixed_parts)
        for record in prepared:
            await self._check_prepared(record)
        if prepared:  # One that has committed meanwhile has moved its data into the tree.
            await self._force()
        present = _Job(self._present, store.root.number)
        self._add_snapshots(present)
        for branch in store.branches.values():
            self._jobs.append(_Job(partial(self._branch, branch.identity), branch.kept_base.number))
        self._jobs.append(present)
        while self._jobs:
            await self._step(self._plan_walk)
            if present.low != ALL_KEYS[1]:
                self._add_snapshots(present)
        await self._step(self._check_catalog)
        if self._lost_catalog:  # The next mount would fail, but this one has it all in memory.
            store.space.bitmap.evict(self._lost_catalog.__contains__)
            await self._force()
            self._mender.note("the catalog", store.disk.label, repaired=True)
        if self._mender.in_place:
            await self._step(lambda: self._sync)

    async def _force(self) -> None:
        if not self._store.options.read_only:
            await self._writer.force()

    async def _check_prepared(self, record: Prepare) -> None:
        extents, state, whole = self._extents_of(record), list[Pointer](), True

        def check() -> None:
            nonlocal whole
            self._budget = STEP_BYTES
            while extents and self._budget > 0:
                whole &= not self._check_data(extents.pop())
            if state and not extents:
                whole &= bool(self._check_blob(state.pop()))

        def plan() -> Callable[[], None]:
            now = self._store.prepared.get(record.name)
            state[:] = [now.state] if now and now.runs is record.runs else []
            if not state:
                extents.clear()
            return check

        await self._step(plan)
        while extents:
            await self._step(plan)
        if not whole:
            self.losses.others.append(f"the prepared transaction {show(record.name)} is damaged")

    async def _step(self, plan: Callable[[], Callable[[], None]]) -> None:
        """`plan` runs on the loop, and what it returns in a thread."""
        self._check()
        async with giving_way(self._store), self._writer.between_forces():
            if self._store.failure:
                self._store.check_writable()
            await self._writer.run_blocking(plan())

    def _sync(self) -> None:
        try:
            self._store.pages.sync()
        except OSError as error:
            raise self._store.fail(error) from None

    # The trees. A read-only store has forced nothing, and all that its trees name is on the disk.

    def _present(self) -> Node | Pointer | None:
        store = self._store
        return store.tree.root if store.options.read_only else store.root.tree

    def _branch(self, identity: bytes) -> Node | Pointer | None:
        if not (branch := self._store.branches.with_identity(identity)):
            return None
        return branch.top if self._store.options.read_only else branch.forced_place

    def _snapshot(self, snapshot: Snapshot) -> Pointer | None:
        return snapshot.tree if snapshot in self._store.snapshots.with_bases else None

    def _add_snapshots(self, present: _Job) -> None:
        """One that is taken meanwhile may keep what the present drops before its turn."""
        first = not self._known and not self._jobs
        for snapshot in self._store.snapshots.with_bases:
            if snapshot not in self._known:
                self._known.add(snapshot)
                low = present.low if snapshot.number >= present.number else b""
                top = partial(self._snapshot, snapshot)
                self._jobs.append(_Job(top, snapshot.number, first, low))

    def _plan_walk(self) -> Callable[[], None]:
        job = self._jobs[0]
        top, older = job.top(), max(number for number in self._done if number <= job.number)

        def walk() -> None:
            self._budget = STEP_BYTES
            if top is None or self._visit(job, top, older, *ALL_KEYS):
                job.low = ALL_KEYS[1]
                self._done += [job.number] * (job.is_snapshot and top is not None)
                self._jobs.popleft()

        return walk

    def _visit(self, job: _Job, top: Node | Pointer, older: int, low: bytes, high: bytes) -> bool:
        """Returns False if the step has ended in this subtree."""
        place = top.place if isinstance(top, Node) else top
        if place and place.born <= older:
            return True
        node = top if isinstance(top, Node) else None
        if place:
            if not (data := self._check_blob(place, again=low < job.low)):
                self.losses.nodes[place] = low, high
                return True
            node = node or decode_node(data, place)
        assert node
        if not node.level:
            return self._visit_leaf(job, node, older)
        bounds = [low, *node.keys[1:], high]
        for index, child in enumerate(node.values):
            if bounds[index + 1] > job.low:
                if not self._visit(job, child, older, bounds[index], bounds[index + 1]):
                    return False
                job.low = max(job.low, bounds[index + 1])
                if self._budget <= 0 and job.low != ALL_KEYS[1]:
                    return False
        return True

    def _visit_leaf(self, job: _Job, leaf: Node, older: int) -> bool:
        start = job.low
        for key, value in zip(leaf.keys, leaf.values, strict=True):
            if not is_page_key(key):
                continue
            if value[0] == LOST:
                self.losses.keys.add(key)
            if value[0] != EXTENT or (extent := Extent.unpack(value)).born <= older:
                continue
            # Between steps, a compaction may join an extent that is done with one that is not.
            file, page = key_file(key), key_page(key)
            if page_key(file, page + extent.pages - 1) < start:
                continue
            if self._budget <= 0 and job.low > start:
                return False
            self.losses.keys.update(
                page_key(file, page + lost) for lost in self._check_data(extent)
            )
            job.low = page_key(file, page + extent.pages)
        return True

    # The copies

    def _count(self, length: int) -> None:
        self._budget -= length + _COST_OF_A_READ
        self.checked_bytes += length

    def _check_data(self, extent: Extent) -> list[int]:
        """Returns the indexes of the pages that have no good copy."""
        self._count(extent.pages * PAGE)
        found = [read_runs(side, PAGE_FILE, [extent.run()]) for side in self._mender.sides()]
        if all(page_checksums(data) == extent.checksums for data in found):
            return []
        lost = []
        for index in range(extent.pages):
            page, at = extent.part(index, index + 1), index * PAGE
            copies = [
                data[at : at + PAGE] or read_runs(side, PAGE_FILE, [page.run()])
                for data, side in zip(found, self._mender.sides(), strict=False)
            ]
            if all(page_checksums(copy) == page.checksums for copy in copies):
                continue
            if not self._mender.extent_from_mirror(page):
                lost.append(index)
                self.losses.pages.discard(*page.run())
                self.losses.pages.add(*page.run())
        return lost

    def _check_blob(self, place: Pointer, again: bool = False) -> bytes:
        """No bytes if it has no good copy. If `again`, an earlier step has seen to its copies."""
        mender, good, bad = self._mender, b"", []
        for copy in range(BLOB_COPIES):
            found = [read_runs(side, PAGE_FILE, place.runs_of(copy)) for side in mender.sides()]
            whole = [data for data in found if holds(place, data)]
            if again and whole and not mender.in_place:
                return whole[0][: place.length]
            data = whole[0] if len(whole) == len(found) else mender.copy_from_mirror(place, copy)
            good = data[: place.length] or good
            bad += [] if data else [copy]
        for copy in bad if good else ():
            mender.rewrite_copy(place, copy, good)
        if not again:
            self._count(PAGE * sum(count for _, count in place.runs))
        return good

    def _check_catalog(self) -> Callable[[], None]:
        store = self._store
        places = [store.root.catalog, *store.space.bitmap.places.values()]

        def check() -> None:
            for place in filter(None, places):
                if self._check_blob(place):
                    continue
                if store.options.read_only:
                    self.losses.others.append(f"the catalog at page {place.runs[0][0]} is lost")
                else:
                    self._lost_catalog.add(place)

        return check

    def _check_fixed_parts(self) -> Callable[[], None]:
        """These are written anew from memory. A force has just emptied the safe."""
        store, mender = self._store, self._mender
        root = store.root

        def check() -> None:
            store.disk.evict(PAGE_FILE)
            for side in mender.sides():
                side.evict(SAFE_FILE)
                for slot, found in enumerate(roots_of(side) or [None, None]):
                    if not found:
                        write = partial(side.write, PAGE_FILE, slot * PAGE, pack_root(root))
                        self._rewrite(f"root {slot}", side.label, write)
                if owner_of(read_runs(side, SAFE_FILE, [(0, 1)])) != root.store_id:
                    safe = Safe(side, root.store_id, root.salt, root.safe_size, root.safe_tail)
                    self._rewrite("the safe's header", side.label, safe.write_identity)
            self._check_records()

        return check

    def _check_records(self) -> None:
        if mirror := self._store.mirror:
            with mirror.lock:
                for side in mirror.present:
                    if side.state is State.CURRENT and side.record:
                        side.disk.evict(MIRROR_FILE)
                        if side.records.is_damaged():
                            write = partial(side.records.write, side.record)
                            self._rewrite("the record of the mirror", side.label, write)

    def _rewrite(self, what: str, where: str, write: Callable[[], None]) -> None:
        repaired = self._mender.in_place
        try:
            if repaired:
                write()
        except OSError:
            repaired = False
        self._mender.note(what, where, repaired)
