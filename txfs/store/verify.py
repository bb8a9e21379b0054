"""Checks every checksum of a store, and that each page has exactly one owner."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from txfs.errors import TxfsError
from txfs.store.btree import ALL_KEYS
from txfs.store.layout import (
    BLOB_COPIES,
    EXTENT,
    LOST,
    PAGE,
    Extent,
    Pointer,
    is_page_key,
    key_file,
)
from txfs.store.node import Node
from txfs.store.root import read_roots
from txfs.store.runs import Run, RunSet
from txfs.store.store import Store


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    damaged: dict[bytes | None, set[int]] = field(default_factory=dict)
    """Files with damaged data, by snapshot. None stands for the present version."""
    damaged_in_branches: dict[bytes, set[int]] = field(default_factory=dict)
    repairable: int = 0
    """How many of the problems are damaged copies of which the store has a good one."""


def verify(store: Store, progress: Callable[[int], None] = lambda _: None) -> Findings:
    """`store` must be freshly opened, with no transaction under way."""
    return _Verifier(store, progress).run()


class _Verifier:
    """Walks the versions oldest first. Each answers for what was born since the one before.

    A branch comes right after its base.
    """

    def __init__(self, store: Store, progress: Callable[[int], None]) -> None:
        self._store = store
        self._progress = progress
        self._findings = Findings()
        self._reached = RunSet()
        self._bad_pages = RunSet()
        self._bad_files: dict[Pointer, set[int]] = {}
        self._older = -1

    def _problem(self, text: str, repairable: bool = False) -> None:
        self._findings.repairable += repairable
        self._findings.problems.append(text)

    def run(self) -> Findings:
        store = self._store
        self._check_fixed_parts()
        for snapshot in store.snapshots.with_bases:
            damaged = self._walk(snapshot.tree, *ALL_KEYS)
            self._older = snapshot.number
            if snapshot.name:
                self._findings.damaged[snapshot.name] = damaged
            elif branch := store.branches.with_identity(snapshot.identity):
                self._findings.damaged_in_branches[branch.name] = self._walk(branch.top, *ALL_KEYS)
            else:
                self._problem("the catalog lists a base without its branch")
        self._findings.damaged[None] = self._walk(store.tree.root, *ALL_KEYS)
        for record in store.prepared.values():
            self._check_blob(record.state, "a prepared transaction")
            self._reach([*record.runs, *record.state.runs])
        if store.accounted and len(self._findings.problems) == self._findings.repairable:
            self._compare_with_bitmap()
        return self._findings

    def _check_fixed_parts(self) -> None:
        store = self._store
        for slot, root in enumerate(read_roots(store.disk)):
            if root is None:
                self._problem(f"root {slot} fails its checksum; mounting repairs it", True)
        try:
            if not store.safe.identity_is_whole():
                self._problem("the safe's header fails its checksum; mounting repairs it", True)
        except OSError:
            pass  # Opening the store has reported a missing or foreign safe.
        for place in filter(None, (store.root.catalog, *store.space.bitmap.places.values())):
            self._check_blob(place, "the catalog")

    def _check_blob(self, place: Pointer, what: str) -> bool:
        bad = 0
        for copy in range(BLOB_COPIES):
            try:
                self._store.pages.read_copy(place, copy)
            except TxfsError:
                bad += 1
        if bad:
            self._problem(
                f"{what} at page {place.runs[0][0]}: {bad} of {BLOB_COPIES} copies damaged",
                repairable=bad < BLOB_COPIES,
            )
        self._progress(BLOB_COPIES * place.length)
        return bad < BLOB_COPIES

    def _reach(self, runs: Iterable[Run]) -> None:
        for start, count in runs:
            if self._reached.discard(start, count):
                self._problem(f"page {start} has two owners")
            self._reached.add(start, count)

    def _walk(self, subtree: Node | Pointer, low: bytes, high: bytes) -> set[int]:
        """Returns the files with damaged data in this subtree."""
        place = subtree.place if isinstance(subtree, Node) else subtree
        if place and place.born <= self._older:
            self._expect_reached(place.runs)
            return self._bad_files.get(place, set())
        if place:
            self._reach(place.runs)
            if not self._check_blob(place, "the tree node"):
                return set()
        try:
            node = subtree if isinstance(subtree, Node) else self._store.nodes.load(subtree)
        except TxfsError as error:
            self._problem(str(error))
            return set()
        keys = node.keys[1:] if node.level else node.keys
        if keys != sorted(set(keys)) or (keys and not low <= keys[0] <= keys[-1] < high):
            self._problem("a tree node has its keys out of order")
        bad: set[int] = set()
        if node.level:
            for child, *bounds in zip(node.values, [low, *keys], [*keys, high], strict=True):
                if child.born > node.born:
                    self._problem("a tree node is older than its child")
                bad |= self._walk(child, *bounds)
        else:
            for key, value in zip(node.keys, node.values, strict=True):
                if is_page_key(key) and not self._pages_are_whole(value):
                    bad.add(key_file(key))
        if place and bad:
            self._bad_files[place] = bad
        return bad

    def _pages_are_whole(self, value: bytes) -> bool:
        if value[0] != EXTENT:
            if value[0] == LOST:
                self._problem("a page was lost to damage before the last recovery")
            return value[0] != LOST
        extent = Extent.unpack(value)
        if extent.born <= self._older:
            self._expect_reached([(extent.start, extent.pages)])
        else:
            self._reach([(extent.start, extent.pages)])
            self._read(extent)
            self._progress(extent.pages * PAGE)
        return not self._bad_pages.overlapping(extent.start, extent.pages)

    def _read(self, extent: Extent) -> None:
        try:
            self._store.pages.read_extent(extent)
        except TxfsError:
            if extent.pages > 1:
                for page in range(extent.pages):
                    self._read(extent.part(page, page + 1))
                return
            self._problem(f"the data in page {extent.start} fails its checksum")
            self._bad_pages.discard(extent.start, 1)
            self._bad_pages.add(extent.start, 1)

    def _expect_reached(self, runs: Iterable[Run]) -> None:
        for start, count in runs:
            found = self._reached.overlapping(start, count)
            inside = found and found[0][0] <= start and start + count <= sum(found[0])
            if not inside and not self._findings.problems:
                self._problem(f"page {start} is older than a snapshot that lacks it")

    def _compare_with_bitmap(self) -> None:
        owned = RunSet(self._store.space.bitmap.runs())
        for start, count in self._reached:
            if owned.discard(start, count) != count:
                self._problem(f"pages from {start} are in use but marked as free")
        if owned.pages:
            self._problem(f"{owned.pages} pages are leaked, the first being {next(iter(owned))[0]}")
