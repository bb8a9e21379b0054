"""`txfs check`: every checksum, every page's owner, and the filesystem's invariants."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

from txfs.backup.invariants import Invariants, readable_items
from txfs.backup.opening import Progress, no_progress, reading
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.compare import differences
from txfs.store.layout import EXTENT, Extent, is_page_key, key_file
from txfs.store.records import Prepare
from txfs.store.runs import RunSet
from txfs.store.store import Store
from txfs.store.verify import verify
from txfs.text import decode, show
from txfs.txn import prepared
from txfs.txn.locks import LockManager


@dataclass
class Report:
    problems: list[str] = field(default_factory=list)
    damaged_files: list[str] = field(default_factory=list)
    files: int = 0
    used_bytes: int = 0


def check_store(path: str, progress: Progress = no_progress) -> Report:
    problems: list[str] = []
    with reading(path, salvage=problems.append) as store:
        report = check(store, progress)
    report.problems[:0] = problems
    return report


def check(store: Store, progress: Progress = no_progress) -> Report:
    """`store` must be freshly opened."""
    findings = verify(store, progress)
    report = Report(findings.problems, used_bytes=store.usage()[0])
    newer, files = store.tree, _files_in(store.tree)
    report.files = len(files)
    if store.tree.number and keys.ROOT not in files:
        report.problems.append("the root directory is missing")
    _check_files(report, newer, files, findings.damaged[None], b"")
    for snapshot in reversed(store.snapshots):
        prefix = b".txfs/snapshots/%s/" % snapshot.name
        try:
            tree = store.snapshot_tree(snapshot)
        except TxfsError:
            report.damaged_files.append(decode(prefix))
            continue
        try:
            files = _distinct(key for key, _, _ in differences(tree, newer))
        except TxfsError:
            files = _files_in(tree)
        _check_files(report, tree, files, findings.damaged[snapshot.name], prefix)
        newer = tree
    for record in store.prepared.values():
        if not _prepared_is_whole(store, record):
            report.problems.append(f"the prepared transaction {show(record.name)} is damaged")
    return report


def _prepared_is_whole(store: Store, record: Prepare) -> bool:
    """The checksums of its bulk data are among its changes, which the store cannot read."""
    try:
        owned = RunSet(record.runs)
        changes = prepared.restore(store, LockManager(), record).changes().tree
        for key, value in changes.scan(*ALL_KEYS):
            if is_page_key(key) and value[0] == EXTENT:
                extent = Extent.unpack(value)
                store.pages.read_extent(extent)
                if owned.discard(extent.start, extent.pages) != extent.pages:
                    return False
    except (TxfsError, ValueError):
        return False
    return True


def _distinct(item_keys: Iterable[bytes]) -> list[int]:
    return [file for file, _ in itertools.groupby(item_keys, key_file) if file]


def _files_in(tree: Tree) -> list[int]:
    return _distinct(key for key, _ in readable_items(tree, *ALL_KEYS))


def _check_files(
    report: Report, tree: Tree, files: list[int], damaged: set[int], prefix: bytes
) -> None:
    broken: list[tuple[int, str]] = []
    unreadable, invariants = False, Invariants(tree)
    for file in files:
        try:
            broken += [(file, violation) for violation in invariants.violations(file)]
        except TxfsError:
            unreadable = True
    if not (broken or damaged or unreadable or report.problems):
        return
    names = surviving_names(tree)
    damaged = damaged | {file for file in {*files, *names} if not _items_are_readable(tree, file)}
    for file, violation in broken:
        report.problems.append(f"{show(prefix + _paths(names, file)[0])} {violation}")
    if unreadable and not report.problems:
        report.problems.append("an inode cannot be decoded")
    found = (prefix + path for file in damaged for path in _paths(names, file))
    report.damaged_files += sorted(map(decode, found))


def _items_are_readable(tree: Tree, file: int) -> bool:
    try:
        for _ in tree.scan(*keys.file_range(file)):
            pass
    except TxfsError:
        return False
    return True


_ENTRY_BYTES = len(keys.entry_value(0, 0))
Names = dict[int, set[tuple[int, bytes]]]


def surviving_names(tree: Tree) -> Names:
    """Each file's directories and names. The entry or the back link is enough to know one."""
    names: Names = {}
    for key, value in readable_items(tree, *ALL_KEYS):
        if keys.kind_of(key) == keys.BACKLINK:
            names.setdefault(key_file(key), set()).add(keys.backlink(key))
        elif keys.kind_of(key) == keys.ENTRY and len(value) == _ENTRY_BYTES:
            name = key_file(key), keys.entry_name(key)
            names.setdefault(keys.entry_target(value)[0], set()).add(name)
    return names


def _paths(names: Names, file: int) -> list[bytes]:
    paths = []
    for directory, path in sorted(names.get(file, ())):
        seen = {keys.ROOT}
        while directory not in seen and directory in names:
            seen.add(directory)
            directory, name = min(names[directory])
            path = name + b"/" + path
        paths.append(path if directory == keys.ROOT else b"(file %d)/%s" % (directory, path))
    return paths or [b"." if file == keys.ROOT else b"(file %d)" % file]
