"""Random changes to files, each as operations for the real filesystem and as their result."""

import errno
import random
import stat
from collections.abc import Callable
from typing import NamedTuple

from tools.crashsim.model import XATTR, Changes, Data, Files, changed
from txfs.errors import TxfsError
from txfs.fs import attributes, contents, directories, keys, namespace, xattrs
from txfs.fs.access import SYSTEM
from txfs.fs.attributes import Attributes
from txfs.store.layout import PAGE
from txfs.txn.transaction import Transaction

NAMES = [b"file-%d" % number for number in range(10)]
# Inline, around the limit of inline, whole pages, too long for the safe, and bulk.
_LENGTHS = (8, 8, 200, 1000, 1000, 1100, PAGE, 3 * PAGE, 18 * PAGE)


class Edit(NamedTuple):
    operation: Callable[[Transaction], object]
    changes: Changes


def random_edits(rng: random.Random, files: Files, names: list[bytes], count: int) -> list[Edit]:
    """Each builds on the ones before, and touches only `names`."""
    edits = []
    for _ in range(count):
        edits.append(_random_edit(rng, files, names))
        files = changed(files, edits[-1].changes)
    return edits


def _random_edit(rng: random.Random, files: Files, names: list[bytes]) -> Edit:
    name = rng.choice(names)
    old = files.get(name)
    if old is None:
        mode = stat.S_IFREG | 0o644
        return Edit(lambda tx: namespace.create(tx, SYSTEM, keys.ROOT, name, mode), {name: Data()})
    kind = rng.choices(("write", "truncate", "note", "remove", "rename"), (12, 2, 3, 1, 1))[0]
    other = rng.choice(names)
    if kind == "remove":
        return Edit(lambda tx: namespace.remove(tx, SYSTEM, keys.ROOT, name, False), {name: None})
    if kind == "rename" and other != name:
        return Edit(
            lambda tx: namespace.rename(tx, SYSTEM, (keys.ROOT, name), (keys.ROOT, other)),
            {name: None, other: old},
        )
    if kind == "note":
        note = rng.randbytes(rng.choice((10, 3000)))
        return Edit(
            lambda tx: xattrs.put(tx, SYSTEM, _file(tx, name), XATTR, note),
            {name: old._replace(note=note)},
        )
    was = old.contents
    at = rng.choice((0, rng.randrange(len(was) + 1), rng.randrange(8 * PAGE)))
    if kind == "truncate":
        return Edit(
            lambda tx: attributes.update(tx, SYSTEM, _file(tx, name), Attributes(size=at)),
            {name: old._replace(contents=was[:at].ljust(at, b"\0"))},
        )
    data = rng.randbytes(rng.choice(_LENGTHS))
    return Edit(
        lambda tx: contents.write(tx, SYSTEM, _file(tx, name), at, data),
        {name: old._replace(contents=was[:at].ljust(at, b"\0") + data + was[at + len(data) :])},
    )


def _file(tx: Transaction, name: bytes) -> int:
    entry = directories.lookup(tx, keys.ROOT, name)
    if entry is None:
        raise TxfsError(errno.ENOENT)
    return entry.file
