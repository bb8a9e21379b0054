"""Copies pages to other places, and makes the trees that name the copies.

Nodes are not edited, because kept versions and readers still use them. Each is replaced by a node
of the same birth, and a node that several trees shared is replaced by one that they share. So the
rules by which births tell who holds a page stay true.
"""

import errno
import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from txfs.errors import DamageError, TxfsError
from txfs.store.compaction.survey import Window, reach
from txfs.store.disk import Disk
from txfs.store.layout import (
    EXTENT,
    PAGE,
    PAGE_FILE,
    Extent,
    Pointer,
    is_page_key,
    key_file,
    key_page,
    page_checksums,
    page_key,
)
from txfs.store.node import Node, Nodes
from txfs.store.pagefile import PageFile
from txfs.store.runs import Run
from txfs.store.space.ledger import Retired
from txfs.store.space.pool import write_error
from txfs.store.steps import Steps

_MAX_WRITE_PAGES = 256
_MOVES_PER_STEP = 256


class Move(NamedTuple):
    source: Extent
    target: int


def copy(file: PageFile, moves: list[Move]) -> None:
    """The blocking part, for any thread. It copies nothing that fails its checksum."""
    disk, moves = file.disk, _joined(moves)
    for source, _ in moves:
        disk.prefetch(PAGE_FILE, source.start * PAGE, source.pages * PAGE)
    start, parts, pages = 0, list[bytes](), 0
    for source, target in moves:
        if parts and (target != start + pages or pages >= _MAX_WRITE_PAGES):
            _write(disk, start, parts)
            parts = []
        if not parts:
            start, pages = target, 0
        try:
            parts.append(_read(disk, source))
        except TxfsError:
            if not (mended := file.mender.extent_from_mirror(source)):
                raise
            parts.append(mended)
        pages += source.pages
    if parts:
        _write(disk, start, parts)


def _joined(moves: list[Move]) -> list[Move]:
    joined = moves[:1]
    for source, target in moves[1:]:
        last, to = joined[-1]
        in_a_row = (last.start + last.pages, to + last.pages) == (source.start, target)
        if in_a_row and last.pages < _MAX_WRITE_PAGES:
            joined[-1] = Move(last._replace(checksums=last.checksums + source.checksums), to)
        else:
            joined.append(Move(source, target))
    return joined


def _read(disk: Disk, extent: Extent) -> bytes:
    try:
        data = disk.read(PAGE_FILE, extent.start * PAGE, extent.pages * PAGE)
    except OSError as error:
        raise TxfsError(errno.EIO, f"cannot read page {extent.start}: {error.strerror}") from None
    if page_checksums(data) != extent.checksums:
        raise DamageError(f"the data at page {extent.start} fails its checksum")
    return data


def _write(disk: Disk, start: int, parts: list[bytes]) -> None:
    try:
        disk.write(PAGE_FILE, start * PAGE, b"".join(parts))
    except OSError as error:
        raise write_error(error) from None


class _Rewritten(NamedTuple):
    node: Node | None
    """None if the subtree stays as it is."""
    in_window: bool
    floor_after: bytes
    """No later subtree may have a lower bound below this."""


class Rewriter:
    """For the trees of one window. What it decides about a node depends on that node alone."""

    def __init__(
        self, nodes: Nodes, window: Window, moves: list[Move], misplaced: Callable[[Pointer], bool]
    ) -> None:
        self._nodes = nodes
        self._window = window
        self._reach = reach(window.low)
        self._moves = sorted(moves)
        self._starts = [move.source.start for move in self._moves]
        self._misplaced = misplaced
        self._done: dict[Node | Pointer, _Rewritten] = {}
        self._named: set[int] = set()
        """The pages that have moved and are still in some tree."""
        self._replaced: list[Pointer] = []
        self.debt = 0
        """The most pages that the new nodes need."""

    def rewrite(self, root: Node | Pointer) -> Steps[Node | None]:
        """The root of the new tree, unless nothing in this one moves."""
        return (yield from self._subtree(root)).node

    def _subtree(self, subtree: Node | Pointer) -> Steps[_Rewritten]:
        identity = (subtree.place or subtree) if isinstance(subtree, Node) else subtree
        if identity not in self._done:
            node = subtree if isinstance(subtree, Node) else self._nodes.load(subtree)
            self._done[identity] = (
                (yield from self._branch(node)) if node.level else self._leaf(node)
            )
            yield
        return self._done[identity]

    def _branch(self, node: Node) -> Steps[_Rewritten]:
        keys, children = node.keys[:], node.values[:]
        changed, in_window, floor = False, False, b""
        first = bisect_right(keys, self._reach, 1) - 1
        for index in range(first, bisect_left(keys, self._window.high, 1)):
            child = yield from self._subtree(children[index])
            in_window |= child.in_window
            if child.node:
                children[index], changed = child.node, True
            # A bound may lie inside the extent before it. If that is split, the bound has to rise.
            if index + 1 < len(keys):
                keys[index + 1] = max(keys[index + 1], child.floor_after)
            else:
                floor = child.floor_after
        return _Rewritten(self._new(node, keys, children, changed, in_window), in_window, floor)

    def _leaf(self, node: Node) -> _Rewritten:
        keys, values, changed, floor = list[bytes](), list[bytes](), False, b""
        low, high = self._window.low, self._window.high
        for key, value in zip(node.keys, node.values, strict=True):
            if not (self._reach <= key < high and is_page_key(key) and value[0] == EXTENT):
                keys.append(key)
                values.append(value)
                continue
            file, page = key_file(key), key_page(key)
            for part in self._moved(Extent.unpack(value)):
                keys.append(page_key(file, page))
                values.append(part.pack())
                page += part.pages
            changed |= values[-1] != value
            if keys[-1] != key:
                floor = page_key(file, page)
        in_window = not node.keys or bisect_left(node.keys, low) < bisect_left(node.keys, high)
        return _Rewritten(self._new(node, keys, values, changed, in_window), in_window, floor)

    def _new(
        self, old: Node, keys: list[bytes], values: list[Any], changed: bool, in_window: bool
    ) -> Node | None:
        if not (changed or (in_window and old.place and self._misplaced(old.place))):
            return None
        node = Node(old.level, keys, values, old.born).reweigh()
        self._replaced += [old.place] if old.place else []
        self.debt += node.debt()
        return node

    def _moved(self, extent: Extent) -> Iterator[Extent]:
        """The extent in as few parts as its pages lie in now."""
        done = first = 0
        start = extent.start
        for count, place in self._pieces(extent):
            if done and place != start + done - first:
                yield Extent(start, extent.born, extent.part(first, done).checksums)
                first = done
            if first == done:
                start = place
            done += count
        yield Extent(start, extent.born, extent.part(first, done).checksums)

    def _pieces(self, extent: Extent) -> Iterator[tuple[int, int]]:
        """The lengths and the new places of its consecutive parts."""
        at, end = extent.start, extent.start + extent.pages
        first = max(0, bisect_right(self._starts, at) - 1)
        for source, target in self._moves[first : bisect_left(self._starts, end)]:
            low, high = max(at, source.start), min(end, source.start + source.pages)
            if low < high:
                if at < low:
                    yield low - at, at
                yield high - low, target + low - source.start
                self._named.update(range(low, high))
                at = high
        if at < end:
            yield end - at, at

    def outcome(self, died: int) -> Steps[tuple[list[Run], list[Retired], list[Run]]]:
        """The targets that a tree names, the pages left behind, and the targets that none names.

        A target is not needed if a commit has dropped its source since the survey.
        """
        filled, vacated, needless = list[Run](), list[Retired](), list[Run]()
        for index, (source, target) in enumerate(self._moves):
            pages = range(source.start, source.start + source.pages)
            for named, group in itertools.groupby(pages, self._named.__contains__):
                start, *rest = group
                run = target + start - source.start, 1 + len(rest)
                (filled if named else needless).append(run)
                vacated += [Retired(start, run[1], source.born, died)] if named else []
            if index % _MOVES_PER_STEP == 0:
                yield
        for place in self._replaced:
            vacated += [Retired(*run, place.born, died) for run in place.runs]
        return filled, vacated, needless
