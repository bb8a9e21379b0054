"""Random changes to files, each as operations for the real filesystem and as their result."""

import errno
import posixpath
import random
import re
import stat
from collections.abc import Callable
from typing import NamedTuple

from tools.crashsim.model import Changes, Data, Files, changed, top_of
from txfs.errors import TxfsError
from txfs.fs import attributes, commuting, contents, directories, keys, namespace, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.store.layout import PAGE
from txfs.txn.transaction import Transaction

TOPS = [b"top-%d" % number for number in range(10)]
"""The names in the root. Whoever changes one has all that lies below it to themselves."""
_NAMES = b"a", b"b", b"c" * 200
_XATTRS = b"user.one", b"user.two"
# Inline, around the limit of inline, whole pages, too long for the safe, and bulk.
_LENGTHS = (8, 8, 200, 1000, 1000, 1100, PAGE, 3 * PAGE, 18 * PAGE)
_SAVEPOINT = b"savepoint"
Operation = Callable[[Transaction], object]


class Edit(NamedTuple):
    kind: str
    operation: Operation
    changes: Changes


def random_edits(rng: random.Random, files: Files, tops: list[bytes], count: int) -> list[Edit]:
    """Each builds on the ones before, and touches only what lies at or below `tops`."""
    edits: list[Edit] = []
    saved = None
    while len(edits) < count:
        if count > 2 and saved is None and rng.random() < 0.1:
            edit, saved = Edit("savepoint", lambda tx: tx.savepoint(_SAVEPOINT), {}), files
        elif saved is not None and saved != files and rng.random() < 0.3:
            undone = {path: saved.get(path) for one in edits for path in one.changes}
            edit = Edit("rollback", lambda tx: tx.rollback(_SAVEPOINT), undone)
        elif attempt := _Editor(rng, files, tops).attempt():
            edit = attempt
        else:
            continue
        edits.append(edit)
        files = changed(files, edit.changes)
    return edits


def _slot(tx: Transaction, path: bytes) -> tuple[int, bytes]:
    parent, name = posixpath.split(path)
    return _file(tx, parent), name


def _file(tx: Transaction, path: bytes) -> int:
    if not path:
        return keys.ROOT
    entry = directories.lookup(tx, *_slot(tx, path))
    if entry is None:
        raise TxfsError(errno.ENOENT)
    return entry.file


def _is_at_or_below(path: bytes, top: bytes) -> bool:
    return path == top or path.startswith(top + b"/")


class _Editor:
    """Makes up one edit. Each of its kinds returns None where it does not apply."""

    def __init__(self, rng: random.Random, files: Files, tops: list[bytes]) -> None:
        self._rng = rng
        self._files = files
        self._tops = tops

    def attempt(self) -> Edit | None:
        path = self._path()
        if (old := self._files.get(path)) is None:
            return self._create(path)
        below = [data for other, data in self._files.items() if _is_at_or_below(other, path)]
        if any(top_of(name) not in self._tops for data in below for name in data.names):
            # A hard link leads to what someone else may have locked. Perhaps that is so for all.
            return Edit("nothing", lambda _: None, {}) if self._rng.random() < 0.05 else None
        kinds = {self._remove: 2, self._move: 3, self._xattr: 3}
        if not old.is_directory:
            kinds |= {self._write: 12, self._truncate: 2, self._erase: 1, self._link: 6}
            kinds |= {self._add: 6, self._append: 2}
        return self._rng.choices(list(kinds), list(kinds.values()))[0](path, old)

    def _path(self) -> bytes:
        """Of something that exists, or of a free name in a directory."""
        path = self._rng.choice(self._tops)
        while self._files.get(path, Data()).is_directory and self._rng.random() < 0.75:
            path += b"/" + self._rng.choice(_NAMES)
        return path

    def _create(self, path: bytes) -> Edit:
        is_directory = self._rng.random() < 0.3
        mode = stat.S_IFDIR | 0o755 if is_directory else stat.S_IFREG | 0o644
        return Edit(
            "mkdir" if is_directory else "create",
            lambda tx: namespace.create(tx, SYSTEM, *_slot(tx, path), mode),
            {path: Data(frozenset([path]), is_directory)},
        )

    def _is_empty(self, path: bytes) -> bool:
        return not any(other.startswith(path + b"/") for other in self._files)

    def _renamed(self, names: dict[bytes, bytes | None]) -> Changes:
        """Each of these names is replaced by another, or by none."""
        changes: Changes = dict.fromkeys(names)
        for old in map(self._files.__getitem__, names):
            new = frozenset(filter(None, (names.get(name, name) for name in old.names)))
            changes |= dict.fromkeys(new, old._replace(names=new))
        return dict(sorted(changes.items()))

    def _remove(self, path: bytes, old: Data) -> Edit | None:
        if not self._is_empty(path):
            return None
        return Edit(
            "rmdir" if old.is_directory else "unlink",
            lambda tx: namespace.remove(tx, SYSTEM, *_slot(tx, path), old.is_directory),
            self._renamed({path: None}),
        )

    def _move(self, path: bytes, old: Data) -> Edit | None:
        target = self._path()
        if _is_at_or_below(target, path) or target in old.names or not self._is_empty(target):
            return None
        moved = (name for name in self._files if _is_at_or_below(name, path))
        names: dict[bytes, bytes | None] = {name: target + name[len(path) :] for name in moved}
        if victim := self._files.get(target):
            if victim.is_directory != old.is_directory or len(victim.names) > 1:
                return None
            names[target] = None
        return Edit(
            "move of a directory" if old.is_directory else "move",
            lambda tx: namespace.rename(tx, SYSTEM, _slot(tx, path), _slot(tx, target)),
            self._renamed(names),
        )

    def _link(self, path: bytes, old: Data) -> Edit | None:
        if (target := self._path()) in self._files:
            return None
        return _edit(
            "link",
            lambda tx: namespace.link(tx, SYSTEM, _file(tx, path), *_slot(tx, target)),
            old._replace(names=old.names | {target}),
        )

    def _xattr(self, path: bytes, old: Data) -> Edit:
        name, others = self._rng.choice(_XATTRS), dict(old.xattrs)
        value: bytes | None = self._rng.randbytes(self._rng.choice((0, 10, 3000, 3000, 9000)))
        if others.pop(name, None) is not None and self._rng.random() < 0.4:
            value = None
        kept = others if value is None else others | {name: value}
        return _edit(
            "xattr",
            lambda tx: xattrs.put(tx, SYSTEM, _file(tx, path), name, value),
            old._replace(xattrs=frozenset(kept.items())),
        )

    def _offset(self, old: Data) -> int:
        rng = self._rng
        return rng.choice((0, rng.randrange(len(old.contents) + 1), rng.randrange(8 * PAGE)))

    def _write(self, path: bytes, old: Data) -> Edit:
        was, at = old.contents, self._offset(old)
        data = self._rng.randbytes(self._rng.choice(_LENGTHS))
        return _edit(
            "write",
            lambda tx: contents.write(tx, SYSTEM, _file(tx, path), at, data),
            old._replace(contents=was[:at].ljust(at, b"\0") + data + was[at + len(data) :]),
        )

    def _truncate(self, path: bytes, old: Data) -> Edit:
        at = self._offset(old)
        return _edit(
            "truncate",
            lambda tx: attributes.update(tx, SYSTEM, _file(tx, path), Attributes(size=at)),
            old._replace(contents=old.contents[:at].ljust(at, b"\0")),
        )

    def _erase(self, path: bytes, old: Data) -> Edit | None:
        was, low = old.contents, self._offset(old)
        if (high := min(len(was), low + self._rng.choice(_LENGTHS))) <= low:
            return None
        return _edit(
            "hole",
            lambda tx: contents.erase(tx, SYSTEM, _file(tx, path), (low, high), 0),
            old._replace(contents=was[:low] + bytes(high - low) + was[high:]),
        )

    def _add(self, path: bytes, old: Data) -> Edit | None:
        if not re.fullmatch(rb"(-?[0-9]+\n)?", old.contents):
            return None
        amount = self._rng.randint(-1000, 1000)
        return _edit(
            "add",
            lambda tx: commuting.add(tx, _file(tx, path), amount),
            old._replace(contents=b"%d\n" % (int(old.contents or 0) + amount)),
        )

    def _append(self, path: bytes, old: Data) -> Edit:
        data = self._rng.randbytes(self._rng.choice(_LENGTHS))
        return _edit(
            "append",
            lambda tx: commuting.append(tx, _file(tx, path), data),
            old._replace(contents=old.contents + data),
        )


def _edit(kind: str, operation: Operation, new: Data) -> Edit:
    return Edit(kind, operation, dict.fromkeys(sorted(new.names), new))
