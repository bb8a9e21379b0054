"""Long requests of every kind, and how long a plain read waits behind each."""

import contextlib
import errno
import os
import random
from collections.abc import Callable, Iterator
from functools import partial

import txfs
from tools.bench import work
from tools.bench.bystander import Bystander, Waits
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, MIB, SCALE, both, show_bytes, show_files
from txfs.client import protocol

Scene = Callable[[Txfs, Bystander, int], None]

_LISTED_NAMES = 500
_SECOND_LISTING = 3
_DEPTH = 2000
_FILES_PER_DEEP_PATH = 1000
"""Converts the size for many files into one for deep paths: 40 of them take 160 KB."""
_TEXT_LINE = 40


def _play(lab: Lab, *scenes: tuple[Scene, int]) -> list[Row]:
    """Plays each scene at its size and at a tenth of it. Those of one size share a mount."""
    waits = Waits()
    for divisor in lab.turns([SCALE, 1]):
        mount = mounted(Txfs(lab))
        bystander = Bystander(mount, waits)
        for scene, size in scenes:
            scene(mount, bystander, max(1, size // divisor))
        mount.remove()
    return list(waits.rows.values())


def many_files(lab: Lab) -> list[Row]:
    """Waits of a plain read behind requests that handle 40,000 files."""
    count = lab.sizes.request_files
    return _play(lab, (_transactions, count), (_snapshots, count))


def _transactions(mount: Txfs, bystander: Bystander, count: int) -> None:
    watching = partial(bystander.watching, size=show_files(count))
    with txfs.transaction(mount.path) as tx:
        with watching("`commit_files`"):
            work.put_files(tx.path, count)
        with watching("`diff --patch`"):
            _expect(sum(change.type == "file" for change in tx.diff(patch=True)), count)
        with watching("`prepare`"):
            tx.prepare()
        with watching("the commit of a prepared transaction"):
            tx.commit()
    with txfs.transaction(mount.path) as tx:
        tx.savepoint("start")
        work.put_files(tx.path, count, first=count)
        with watching("`rollback`"):
            tx.rollback("start")
        work.put_files(tx.path, count, first=count)
        with watching("`abort`"):
            tx.abort()


def _snapshots(mount: Txfs, bystander: Bystander, count: int) -> None:
    """Goes on with the files of `_transactions`."""
    watching = partial(bystander.watching, size=show_files(count))
    snapshots = txfs.Snapshots(mount.path)
    snapshots.create("full")
    with watching("`dump`"), open(os.devnull, "wb") as nowhere:
        snapshots.dump("full", nowhere)
    with txfs.transaction(mount.path) as tx:
        work.put_files(tx.path, count, remove=True)
        with watching("the commit of removals"):
            tx.commit()
    with watching("`snapshot create` after removals"):
        snapshots.create("empty")
    with watching("`snapshot diff`"):
        _expect(len(snapshots.diff("full", "empty")), count)
    with watching("`snapshot restore` of removed files"):
        snapshots.restore("full")
    with watching("`snapshot list` and `snapshot delete`"):
        for snapshot in snapshots.list():
            snapshots.delete(snapshot.name)


def many_pages(lab: Lab) -> list[Row]:
    """Waits of a plain read behind requests on a fragmented file of 256 MiB."""
    size = lab.sizes.request_bytes
    return _play(lab, (_fragments, size), (_texts, size // 32))


def _fragments(mount: Txfs, bystander: Bystander, size: int) -> None:
    watching = partial(bystander.watching, size=show_bytes(size))
    path, snapshots = mount.path / "big", txfs.Snapshots(mount.path)
    work.write_big_file(path, work.blocks(size))
    snapshots.create("whole")
    with watching("random overwrites and their forces"):
        work.fragment(path)
    snapshots.create("fragmented")
    path.chmod(0o600)
    with watching("`snapshot restore` after a `chmod`"):
        snapshots.restore("fragmented")
    with watching("`snapshot restore` of scattered pages"):
        snapshots.restore("whole")
    with watching("`snapshot delete` of scattered pages"):
        snapshots.delete("whole")
        snapshots.delete("fragmented")
    with watching("`compact`"):
        protocol.send(str(mount.path), "compact")
    work.fragment(path)
    with watching("the removal of a fragmented file"):
        path.unlink()
        snapshots.create("removed")  # This waits until its pages have been freed.


def _texts(mount: Txfs, bystander: Bystander, size: int) -> None:
    source, length = random.Random(0), min(size, MIB - KIB)

    def texts() -> dict[str, str]:
        lines = [f"{number:{_TEXT_LINE - 1}}\n" for number in range(length // _TEXT_LINE)]
        names = range(size // length)
        return {f"text{name}": "".join(source.sample(lines, len(lines))) for name in names}

    txfs.commit_files(mount.path, texts())
    with txfs.transaction(mount.path) as tx:
        txfs.commit_files(tx.path, texts())
        with bystander.watching("`diff --patch` of shuffled texts", show_bytes(size)):
            _expect(len(tx.diff(patch=True)), size // length)


def old_versions(lab: Lab) -> list[Row]:
    """A listing behind 20,000 commits, and waits of a plain read while commits overtake others."""
    listing = Row(f"The daemon's time for a transaction's listings of {_LISTED_NAMES} names", "ms")
    commits = lab.sizes.overtaking_commits
    scenes = partial(_second_listing, listing), _idle_reader, _overtaken_promise
    waits = _play(lab, *((scene, commits) for scene in scenes))
    return [listing, *waits]


def _second_listing(row: Row, mount: Txfs, bystander: Bystander, commits: int) -> None:
    size = f"{commits:,} commits"
    first, second = f"first, before {size}", f"second, behind {size}"
    if first not in row.series:
        row.goals.append(Goal(second, first, "at most", _SECOND_LISTING))
    txfs.commit_files(mount.path, {f"listed/{name}": b"" for name in range(_LISTED_NAMES)})
    with txfs.transaction(mount.path) as tx:

        def listing(name: str) -> None:
            start = mount.cpu_seconds()
            _expect(len(os.listdir(tx.path / "listed")), _LISTED_NAMES)
            row.add(name, 1000 * (mount.cpu_seconds() - start))

        listing(first)
        for number in range(commits):
            os.mknod(mount.path / f"listed/new{number}")
        mount.settle()
        listing(second)
        with bystander.watching("a listing behind other commits, and its transaction's end", size):
            os.listdir(tx.path / "listed")
            tx.commit()


def _idle_reader(mount: Txfs, bystander: Bystander, commits: int) -> None:
    txfs.commit_files(mount.path, {"read": b"old"})
    data = work.payloads(4 * KIB)
    with txfs.transaction(mount.path) as tx, open(mount.path / "hot", "wb", buffering=0) as hot:
        (tx.path / "read").read_bytes()
        txfs.commit_files(mount.path, {"read": b"new"})
        with bystander.watching("overwrites beside an idle transaction", f"{commits:,} commits"):
            for _ in range(commits):
                os.pwrite(hot.fileno(), next(data), 0)
            tx.commit()


def _overtaken_promise(mount: Txfs, bystander: Bystander, commits: int) -> None:
    (mount.path / "promised").mkdir()
    with txfs.transaction(mount.path) as tx:
        txfs.commit_files(tx.path, {f"promised/{name}": b"" for name in range(_LISTED_NAMES)})
        tx.prepare()
        what = "commits that overtake a prepared transaction, and its commit"
        with bystander.watching(what, f"{commits:,} commits"):
            for number in range(commits):
                os.mknod(mount.path / f"promised/new{number}")
            tx.commit()


def limits(lab: Lab) -> list[Row]:
    """Waits of a plain read behind deep paths, nested runs, many transactions and a full store."""
    sizes = lab.sizes
    rows = _play(
        lab,
        (_deep_paths, sizes.request_files * _DEPTH // _FILES_PER_DEEP_PATH),
        (_nested_run, 2 * sizes.request_bytes),
        (_many_prepared, 4 * sizes.operations),
    )
    waits = Waits()
    for size in lab.turns(both(2 * sizes.request_bytes)):
        mount = mounted(Txfs(lab, work.at_most(size)))
        with Bystander(mount, waits).watching("filling a store and aborting", show_bytes(size)):
            work.overfill(mount.path).abort()
        mount.remove()
    return [*rows, *waits.rows.values()]


def _deep_paths(mount: Txfs, bystander: Bystander, directories: int) -> None:
    depth = min(directories, _DEPTH)
    files = {f"deep{top}/{'d/' * depth}f": b"" for top in range(directories // depth)}
    with bystander.watching("`commit_files` of deep paths", f"{directories:,} directories"):
        txfs.commit_files(mount.path, files)


def _nested_run(mount: Txfs, bystander: Bystander, size: int) -> None:
    with bystander.watching("making and deleting files behind a savepoint", show_bytes(size)):
        for _ in work.scratch_files(mount.path, size):
            pass


def _many_prepared(mount: Txfs, bystander: Bystander, count: int) -> None:
    with (
        bystander.watching("preparing, listing and aborting transactions", f"{count:,} of them"),
        protocol.Control(str(mount.path)) as control,
    ):
        names = []
        with _until_refused():
            for number in range(count):
                control.send("begin", name := f"empty{number}")
                names.append(name)
                control.send("prepare", name)
        _expect(len(txfs.status(mount.path)["transactions"]), len(names))
        for name in names:
            control.send("abort", name)


@contextlib.contextmanager
def _until_refused() -> Iterator[None]:
    """A user's share of the mount's transactions may be smaller than the benchmark's number."""
    try:
        yield
    except txfs.TxfsError as error:
        if error.errno not in (errno.ENFILE, errno.EDQUOT):
            raise


def _expect(found: int, wanted: int) -> None:
    if found != wanted:
        raise BenchError(f"a request gave {found:,} results, and {wanted:,} were expected")
