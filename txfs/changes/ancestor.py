"""What a branch and the mount last agreed on: the branch's base, with all that was merged since.

A merge records each name and each file that it takes, as items under file 0 of the mount's tree.
Laid over the base in memory, they give a whole tree again. Only the contents and the extended
attributes of a recorded file are missing from it; a fingerprint stands for them.

A file keeps one number here for good: the one that it had in the base, or that the branch gave it.
"""

import itertools
from functools import partial

import msgspec

from txfs.changes.fingerprints import AS_IN_THE_BASE, Fingerprint
from txfs.changes.pacing import Name, Pace
from txfs.changes.sides import NOTHING, Side
from txfs.fs import directories, inodes, keys
from txfs.fs.inodes import Inode
from txfs.store.btree import Item, Tree
from txfs.store.layout import FILE_BYTES, decode, encode, file_key
from txfs.txn.atoms import WRITE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Reader

_FILE, _NAME, _END = b"f", b"n", b"z"
_AT_ONCE = 64


class Record(msgspec.Struct, array_like=True, gc=False):
    inode: Inode
    outline: bytes
    contents: bytes
    in_branch: int
    on_mount: int
    """NOTHING if the mount was preferred, and did not get the file."""


_RECORD = msgspec.msgpack.Decoder(Record)


def _atom(identity: bytes) -> int:
    return keys.name_hash(identity)


def lock_records(identity: bytes, tx: Transaction) -> None:
    """Before a transaction loads them. So the merges of one branch go one at a time."""
    tx.lock(0, (_atom(identity), _atom(identity) + 1), WRITE)


class Ancestor:
    def __init__(self, base: Tree, identity: bytes, pace: Pace) -> None:
        self.base = Fixed(base)
        self.reader = Fixed(base.fork())
        self.side = Side(self.reader, pace)
        self.records: dict[int, Record] = {}
        self.names: list[Name] = []
        """Those that earlier merges have recorded."""
        self._prefix = keys.key(0, keys.MERGED, identity)
        self._identity = identity

    async def load(self, mount: Side) -> None:
        low, skip = self._prefix, len(self._prefix) + 1
        while items := await mount.look(partial(self._items_from, low)):
            for key, value in items:
                file = int.from_bytes(key[skip : skip + FILE_BYTES])
                if key.startswith(self._prefix + _FILE):
                    self.put_file(file, decode(_RECORD, value, "the record of a merge"))
                else:
                    self.names.append(name := (file, key[skip + FILE_BYTES :]))
                    self.put_name(name, int.from_bytes(value))
                await mount.pace.step()
            low = items[-1][0] + b"\0"

    def _items_from(self, low: bytes, reader: Reader) -> list[Item]:
        items = reader.scan(0, low, self._prefix + _END, lambda _: _atom(self._identity))
        return list(itertools.islice(items, _AT_ONCE))

    def fingerprint(self, file: int) -> Fingerprint:
        record = self.records.get(file)
        known = (record.outline, record.contents) if record else (b"", AS_IN_THE_BASE)
        return Fingerprint(self.side, file, self.base, file, known)

    # In memory. A file comes before its names.

    def put_file(self, file: int, record: Record) -> None:
        self.records[file] = record
        before = inodes.find(self.reader, file)
        inode = msgspec.structs.replace(record.inode, links=before.links if before else 0)
        self.reader.tree().put(keys.inode_key(file), encode(inode))

    def put_name(self, name: Name, file: int) -> None:
        tree, entry_key = (
            self.reader.tree(),
            keys.entry_key(name[0], keys.name_hash(name[1]), name[1]),
        )
        if entry := directories.lookup(self.reader, *name):
            tree.delete(entry_key)
            tree.delete(keys.backlink_key(entry.file, *name))
            self._count_link(entry.file, -1)
        if file != NOTHING:
            tree.put(entry_key, keys.entry_value(file, self._count_link(file, 1).mode))
            tree.put(keys.backlink_key(file, *name), keys.PRESENT)

    def _count_link(self, file: int, step: int) -> Inode:
        inode = inodes.peek(self.reader, file)
        inode.links += step
        self.reader.tree().put(keys.inode_key(file), encode(inode))
        return inode

    # In the merge's transaction

    def save_file(self, file: int, record: Record | None, tx: Transaction) -> None:
        key = self._prefix + _FILE + file_key(file)
        if record:
            tx.note_growth()
        tx.workspace.put(key, encode(record) if record else b"")

    def save_name(self, name: Name, file: int, tx: Transaction) -> None:
        if file:
            tx.note_growth()
        entry = directories.lookup(self.base, *name)
        as_in_the_base = file == (entry.file if entry else NOTHING)
        key = self._prefix + _NAME + file_key(name[0]) + name[1]
        tx.workspace.put(key, b"" if as_in_the_base else file_key(file))
