"""`txfs scrub`: the store's scrub, with the names of the files that it could not repair."""

import contextlib
import errno
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import trio

from txfs.backup.survivors import items_are_readable, readable_items
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.store import pagetable
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.layout import EXTENT, LOST, PAGE, Extent, is_page_key, key_file, key_page
from txfs.store.mirror.side import Side, State
from txfs.store.records import Prepare
from txfs.store.repair.scrub import Losses, Scrub
from txfs.store.stalls.attempts import repeating
from txfs.store.steps import Steps, in_turns
from txfs.store.store import Store
from txfs.text import decode
from txfs.txn.changes import Spilled
from txfs.txn.versions import Fixed

log = logging.getLogger(__name__)

_ITEMS_PER_STEP = 128
_WAIT_SECONDS = 0.1


@dataclass
class Scrubbed:
    checked_bytes: int
    repaired: int
    """Damaged copies that have been rewritten."""
    problems: list[str] = field(default_factory=list)
    damaged_files: list[str] = field(default_factory=list)
    unchecked_sides: list[str | None] = field(default_factory=list)


class Scrubber:
    def __init__(self, volume: Volume, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called now and then, and may raise to stop."""
        self._volume = volume
        self._store = volume.store
        self._check = check
        self._scrub = Scrub(volume.writer, self._extents_of, check)

    def progress(self) -> dict[str, int]:
        done = self._scrub.checked_bytes
        return {"checked_bytes": done, "total_bytes": max(done, self._store.usage()[0])}

    async def repair(self) -> None:
        """At once, and without a report."""
        await self._scrub.run()

    async def run(self) -> Scrubbed:
        """A side that is catching up gets to finish first."""
        mirror, mender = self._store.mirror, self._store.pages.mender
        while mirror and (side := mirror.catching_up) and not (side.error or self._store.failure):
            self._check()
            await trio.sleep(_WAIT_SECONDS)
        repaired, unrepaired = mender.repaired, mender.unrepaired
        await self._scrub.run()
        result = Scrubbed(self._scrub.checked_bytes, mender.repaired - repaired)
        losses = self._scrub.losses
        result.problems = [*self._problems(losses, mender.unrepaired - unrepaired)]
        for prefix, tree in self._trees() if losses.keys or losses.nodes else ():
            self._check()
            paths = await repeating(partial(self._damaged_in, tree, losses))
            result.damaged_files += sorted(decode(prefix + path) for path in paths)
        for one in mirror.sides if mirror else ():
            if not isinstance(one, Side) or one.state is not State.CURRENT:
                result.unchecked_sides.append(one.path)
        log.log(
            logging.ERROR if result.problems else logging.INFO,
            "a scrub has checked %d MiB and repaired %d copies; problems: %d, damaged files: %d",
            *(result.checked_bytes >> 20, result.repaired),
            *(len(result.problems), len(result.damaged_files)),
        )
        return result

    def _problems(self, losses: Losses, unrepaired: int) -> Iterator[str]:
        yield from losses.others
        if losses.pages.pages:
            yield f"{losses.pages.pages * PAGE >> 10} KiB of data have no good copy"
        elif losses.keys:
            yield "a page was lost to damage before the last recovery"
        for place in losses.nodes:
            yield f"the tree node at page {place.runs[0][0]} has no good copy"
        if unrepaired:
            why = "the mount is read-only" if self._store.options.read_only else "see the log"
            yield f"damaged copies that have a good one were not repaired ({unrepaired}): {why}"

    def _extents_of(self, record: Prepare) -> list[Extent]:
        tx, extents = self._volume.manager.transactions.get(record.name), []
        for key, value in tx.changes().tree.scan(*ALL_KEYS) if tx and tx.prepared else ():
            if type(value) is Spilled:
                extents += value.extents()
            elif is_page_key(key) and value[0] == EXTENT:
                extents.append(Extent.unpack(value))
        return extents

    def _trees(self) -> list[tuple[bytes, Callable[[], Tree]]]:
        store = self._store
        trees: list[tuple[bytes, Callable[[], Tree]]] = [(b"", lambda: store.tree)]
        for snapshot in store.snapshots:
            tree = partial(_snapshot_tree, store, snapshot.name)
            trees.append((b".txfs/snapshots/%s/" % snapshot.name, tree))
        for name in store.branches:
            trees.append((b".txfs/branches/%s/" % name, partial(_branch_tree, store, name)))
        return trees

    async def _damaged_in(self, get: Callable[[], Tree], losses: Losses) -> set[bytes]:
        try:
            tree = get()
        except TxfsError as error:  # Its top node is lost, or it has been deleted meanwhile.
            return set() if error.errno == errno.ENOENT else {b""}
        with self._store.space.keeping(tree.number):
            return await in_turns(_damaged_paths(tree, losses))


def _snapshot_tree(store: Store, name: bytes) -> Tree:
    return store.snapshot_tree(store.snapshot(name))


def _branch_tree(store: Store, name: bytes) -> Tree:
    return store.branches.named(name).tree


def _damaged_paths(tree: Tree, losses: Losses) -> Steps[set[bytes]]:
    paths, files, found = Paths(Fixed(tree)), set[int](), set[bytes]()
    for key in losses.keys:
        if key_file(key) not in files and _holds_a_lost_page(tree, key, losses):
            files.add(key_file(key))
        yield
    for file in files:
        names: list[bytes] = []
        with contextlib.suppress(TxfsError):
            names += paths.of(file)
        found.update(names or [b"(file %d)" % file])
        yield
    # A file in a lost node has lost its back links too, so only its directory can name it.
    ranges = [(key_file(low), key_file(high)) for low, high in losses.nodes.values()]
    for count, (key, value) in enumerate(readable_items(tree, *ALL_KEYS) if ranges else ()):
        if keys.kind_of(key) == keys.ENTRY:
            file, name = keys.entry_target(value)[0], keys.entry_name(key)
            if any(low <= file <= high for low, high in ranges) and not items_are_readable(
                tree, file
            ):
                path = None
                with contextlib.suppress(TxfsError):
                    path = paths.join(key_file(key), name)
                found.add(path or b"(file %d)/%s" % (key_file(key), name))
        if count % _ITEMS_PER_STEP == 0:
            yield
    if any(low <= keys.ROOT for low, _ in ranges) and not items_are_readable(tree, keys.ROOT):
        found.add(b".")
    return found


def _holds_a_lost_page(tree: Tree, key: bytes, losses: Losses) -> bool:
    try:
        value = pagetable.entry(tree, key_file(key), key_page(key))
    except TxfsError:
        return False
    if value and value[0] == EXTENT:
        return bool(losses.pages.overlapping(*Extent.unpack(value).run()))
    return bool(value and value[0] == LOST)
