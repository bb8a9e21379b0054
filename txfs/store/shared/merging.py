"""The state of a shared store: the newest root of any host, and then all safes merged.

A host logs a commit only when all before it are durable or earlier in its own safe. So the commits
of an epoch have no gap, and one that lies beyond a gap proves damage.
"""

import errno
from collections.abc import Callable, Iterator

from txfs.errors import DamageError
from txfs.store.disk import Disk
from txfs.store.layout import decode
from txfs.store.records import SEGMENTS, Segment
from txfs.store.root import Root, read_roots
from txfs.store.shared.files import HostFile, hosts_in


def newest_root(disk: Disk, salvage: Callable[[str], None] | None = None) -> Root:
    """One of an older epoch never wins, however late a paused host has written it."""
    roots = read_roots(disk)
    for host in hosts_in(disk.names()):
        try:
            roots.append((file := HostFile(disk, host)).root())
        except OSError as error:
            if not salvage or error.errno != errno.EIO:
                raise
            is_own = isinstance(error, DamageError)
            salvage(str(error) if is_own else f"{file.name} cannot be read: {error.strerror}")
    return max(filter(None, roots), key=lambda root: root.rank)


def merged_safes(disk: Disk, root: Root) -> Iterator[Segment]:
    found: dict[int, Segment] = {}
    damage = None
    for host in root.hosts or ():
        try:
            for payload in HostFile(disk, host).payloads(root):
                for segment in decode(SEGMENTS, payload, "a batch of a safe"):
                    if segment.number > root.number:
                        found[segment.number] = segment
        except DamageError as error:
            damage = error
    number = root.number + 1
    while number in found:
        yield found.pop(number)
        number += 1
    if damage or found:
        raise damage or DamageError(f"no safe has commit {number}, and later commits follow")
