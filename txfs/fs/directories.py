"""Reading directories. A name that is looked up is locked whether it exists or not."""

import errno
from collections.abc import Iterator
from itertools import starmap
from operator import itemgetter

from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.records import Entry as Entry
from txfs.txn.atoms import LINKS, LINKS_ATOM, NAMES, READ
from txfs.txn.versions import Reader


def check_name(name: bytes) -> None:
    if len(name) > keys.MAX_NAME:
        raise TxfsError(errno.ENAMETOOLONG, f"a file name has at most {keys.MAX_NAME} bytes")


def lookup(reader: Reader, directory: int, name: bytes, mode: int = READ) -> Entry | None:
    check_name(name)
    hashed = keys.name_hash(name)
    span = keys.entry_span(hashed)
    reader.lock(directory, span, mode, name)
    value = reader.get(directory, keys.entry_key(directory, hashed, name), span[0])
    if not value:
        return None
    file, kind = keys.entry_target(value)
    return Entry(name, file, kind, hashed)


def entries(reader: Reader, directory: int, position: int = 0) -> Iterator[Entry]:
    """The entries from a position on. This locks all names, which rules out phantoms."""
    reader.lock(directory, NAMES, READ)
    low, high = keys.entry_key(directory, position, b""), keys.kind_range(directory, keys.ENTRY)[1]
    return starmap(_entry, reader.scan(directory, low, high, keys.entry_atom))


def _entry(key: bytes, value: bytes) -> Entry:
    file, kind = keys.entry_target(value)
    return Entry(keys.entry_name(key), file, kind, keys.entry_hash(key))


def names_of(reader: Reader, file: int) -> Iterator[tuple[int, bytes]]:
    """Each directory that names the file, with the name. Takes no lock."""
    items = reader.scan(file, *keys.kind_range(file, keys.BACKLINK), lambda _: LINKS_ATOM)
    return map(keys.backlink, map(itemgetter(0), items))


def parent_of(reader: Reader, directory: int) -> int:
    """The root and a removed directory are their own parents."""
    return next(names_of(reader, directory), (directory, b""))[0]


def link_target(reader: Reader, file: int) -> bytes:
    """A symbolic link never changes. The lock tells the commit which ones were followed."""
    reader.lock(file, LINKS, READ)
    target = reader.get(file, keys.key(file, keys.TARGET), LINKS_ATOM)
    if not target:
        raise TxfsError(errno.EINVAL, "it is not a symbolic link")
    return target
