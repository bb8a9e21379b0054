"""What must hold for each file in a committed tree.

Each name is stored twice: as an entry of its directory, and as a back link of its file. So a file
can be checked by itself, without a walk of the whole tree.
"""

import stat
from collections import Counter
from collections.abc import Iterator

from txfs.fs import acls, directories, inodes, keys
from txfs.fs.inodes import Inode
from txfs.store import pagetable
from txfs.store.btree import Tree
from txfs.store.layout import DATA, PAGE, key_page, pages_for, value_pages
from txfs.txn.versions import Fixed

_TYPES = {0o010000, 0o020000, 0o040000, 0o060000, 0o100000, 0o120000, 0o140000}
_MAX_TARGET = 4096
_MOST_REMEMBERED = 100_000


class Invariants:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._rooted = {keys.ROOT}
        """Some directories that are known to lead to the root."""

    def violations(self, file: int) -> Iterator[str]:
        """Raises `TxfsError` if what it has to read is damaged."""
        tree = self._tree
        inode = inodes.stored(tree, file)
        if inode is None:
            if next(tree.scan(*keys.file_range(file)), None):
                yield "has names, attributes or data, but no inode"
            return
        if not _inode_is_sound(inode):
            yield "has a malformed inode"
            return
        if not acls.is_sound(inode):
            yield "has a malformed access control list"
        if bool(inode.links) == bool(tree.get(keys.orphan_key(file))):
            yield "is marked as deleted though it has a name, or has neither the mark nor a name"
        if inode.is_directory and inode.links:
            if inode.links != 1 or not self._leads_to_root(file):
                yield "is a directory without exactly one path from the root"
        elif file == keys.ROOT:
            yield "is not a directory"
        yield from _of_items(tree, file, inode)

    def _leads_to_root(self, directory: int) -> bool:
        seen, reader = set(), Fixed(self._tree)
        while directory not in self._rooted:
            if directory in seen:
                return False
            seen.add(directory)
            directory = directories.parent_of(reader, directory)
        if len(self._rooted) > _MOST_REMEMBERED:
            self._rooted = {keys.ROOT, directory}
        self._rooted |= seen
        return True


def _inode_is_sound(inode: Inode) -> bool:
    return (
        0 <= inode.size <= inodes.MAX_SIZE
        and all(0 <= number < 1 << 32 for number in (inode.uid, inode.gid, inode.rdev))
        and not inode.mode >> 16
        and not (inode.unnamed and inode.links)
        and stat.S_IFMT(inode.mode) in _TYPES
    )


def _of_items(tree: Tree, file: int, inode: Inode) -> Iterator[str]:
    counts: Counter[int] = Counter()
    subdirectories = pages = end = 0
    for key, value in tree.scan(*keys.file_range(file)):
        kind = keys.kind_of(key)
        counts[kind] += 1
        if kind == keys.BACKLINK:
            directory, name = keys.backlink(key)
            entry = tree.get(keys.entry_key(directory, keys.name_hash(name), name))
            if entry != keys.entry_value(file, inode.mode):
                yield "has a name that its directory does not list"
        elif kind == keys.ENTRY:
            if not _entry_is_sound(tree, file, key, value):
                yield "lists a name that is malformed, or that its file does not have"
            else:
                subdirectories += stat.S_ISDIR(keys.entry_target(value)[1])
        elif kind == DATA[0]:
            if key_page(key) < end:
                yield "has overlapping pages"
            end, pages = key_page(key) + value_pages(value), pages + value_pages(value)
        elif not _attribute_is_sound(kind, keys.rest_of(key), value):
            yield "has an item that is malformed or of an unknown kind"
    if counts[keys.BACKLINK] + (file == keys.ROOT) != inode.links:
        yield f"counts {inode.links} names and has {counts[keys.BACKLINK]}"
    entries = inode.size if inode.is_directory else 0
    if (counts[keys.ENTRY], subdirectories) != (entries, inode.subdirectories):
        yield "miscounts its entries"
    if not inode.links:
        return  # A large deleted file is purged over several commits, and its inode goes last.
    if counts[keys.TARGET] != stat.S_ISLNK(inode.mode):
        yield "has a link target that does not fit its type"
    if pages != inode.pages or end > (pages_for(inode.size) if stat.S_ISREG(inode.mode) else 0):
        yield "has pages that do not fit its length"
    elif end * PAGE > inode.size and any(
        pagetable.read(tree, file, inode.size, -inode.size % PAGE)
    ):
        yield "has bytes beyond its end"


def _attribute_is_sound(kind: int, rest: bytes, value: bytes) -> bool:
    if kind == keys.XATTR:
        return 0 < len(rest) <= keys.MAX_NAME and b"\0" not in rest and rest not in acls.NAMES
    if kind == keys.TARGET:
        return not rest and len(value) < _MAX_TARGET and b"\0" not in value
    return kind == keys.INODE and not rest


def _entry_is_sound(tree: Tree, directory: int, key: bytes, value: bytes) -> bool:
    name = keys.entry_name(key)
    reserved = directory == keys.ROOT and name == keys.RESERVED_NAME
    return (
        len(value) == len(keys.entry_value(0, 0))
        and keys.is_file_name(name)
        and not reserved
        and keys.entry_hash(key) == keys.name_hash(name)
        and bool(tree.get(keys.backlink_key(keys.entry_target(value)[0], directory, name)))
    )
