"""`txfs check`: every checksum, every page's owner, and the filesystem's invariants."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from txfs.backup.invariants import Invariants
from txfs.backup.opening import Progress, host_errors, no_progress, reading
from txfs.backup.spool import Spool
from txfs.backup.survivors import Survivors, distinct_files, items_are_readable, readable_items
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.store.btree import ALL_KEYS, Tree
from txfs.store.compare import differences
from txfs.store.layout import EXTENT, Extent, is_page_key
from txfs.store.mirror.record import RecordFile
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
    repairable: int = 0
    """How many of the problems have a good copy in this very store."""
    mirror: str | None = None
    """The path of the other side."""


def check_store(path: str, progress: Progress = no_progress) -> Report:
    problems: list[str] = []
    with reading(path, salvage=problems.append) as store, host_errors():
        report = check(store, progress)
        _check_record(report, RecordFile(store.disk))
    report.problems[:0] = problems
    return report


def _check_record(report: Report, records: RecordFile) -> None:
    if records.exists:
        report.mirror = os.fsdecode(records.record.other_path) if records.record else ""
        if records.is_damaged():
            report.problems.append(
                "the record of the mirror fails its checksum; mounting repairs it"
            )
            report.repairable += bool(records.record)


def check(store: Store, progress: Progress = no_progress) -> Report:
    """`store` must be freshly opened."""
    findings = verify(store, progress)
    report = Report(findings.problems, used_bytes=store.usage()[0], repairable=findings.repairable)
    newer = store.tree
    report.files = sum(1 for _ in _files_in(newer))
    if newer.number and next(_files_in(newer), None) != keys.ROOT:
        report.problems.append("the root directory is missing")
    _check_files(report, newer, _files_in(newer), findings.damaged[None], b"")
    for snapshot in reversed(store.snapshots):
        prefix = b".txfs/snapshots/%s/" % snapshot.name
        try:
            tree = store.snapshot_tree(snapshot)
        except TxfsError:
            report.damaged_files.append(decode(prefix))
            continue
        files = _files_that_differ(tree, newer)
        _check_files(report, tree, files, findings.damaged[snapshot.name], prefix)
        newer = tree
    for branch in store.branches.values():
        prefix = b".txfs/branches/%s/" % branch.name
        try:
            tree = branch.tree
        except TxfsError:
            report.damaged_files.append(decode(prefix))
            continue
        files = _files_that_differ(tree, store.tree)
        _check_files(report, tree, files, findings.damaged_in_branches[branch.name], prefix)
    for record in store.prepared.values():
        if not _prepared_is_whole(store, record):
            report.problems.append(f"the prepared transaction {show(record.name)} is damaged")
    return report


def _prepared_is_whole(store: Store, record: Prepare) -> bool:
    """`verify` cannot check its data: the checksums are in its changes, which only txn/ decodes."""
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


def _files_in(tree: Tree) -> Iterator[int]:
    return distinct_files(key for key, _ in readable_items(tree, *ALL_KEYS))


def _files_that_differ(tree: Tree, checked: Tree) -> Iterator[int]:
    """Where damage stops the comparison, all later files count as different."""
    last = 0
    try:
        for last in distinct_files(key for key, _, _ in differences(tree, checked)):
            yield last
    except TxfsError:
        yield from (file for file in _files_in(tree) if file > last)


def _check_files(
    report: Report, tree: Tree, files: Iterable[int], damaged: set[int], prefix: bytes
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
    with Spool() as spool:
        survivors = Survivors(tree, spool)
        for file, violation in broken:
            report.problems.append(f"{show(prefix + survivors.paths(file)[0])} {violation}")
        known = itertools.chain(_files_in(tree), survivors.named_files())
        damaged = damaged | {file for file in known if not items_are_readable(tree, file)}
        found = (prefix + path for file in damaged for path in survivors.paths(file))
        report.damaged_files += sorted(map(decode, found))
    if unreadable and not report.problems:
        report.problems.append("an inode cannot be decoded")
