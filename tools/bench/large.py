"""Work whose cost must not depend on how much is stored."""

import contextlib
import io
import itertools
import os
import random
import time

import txfs
from tools.bench import engine, host, work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import SAME, both, show_bytes, show_files

_MOUNT_SECONDS = 2
_VIEWS = 5
_DUMP_KB = 300
_MOST_READ_SHARE = 0.01


def store(lab: Lab) -> list[Row]:
    """Mount, begin, lookup and a small commit on a store of 1,000,000 files."""
    sizes = both(lab.sizes.store_files)
    small, large = map(show_files, sizes)
    mounting = Row("Cold mount of a store", "s", [Goal(large, None, "at most", _MOUNT_SECONDS)])
    begin, cold_lookup, lookup, commit = (
        Row(title, "ms", [Goal(large, small, "at most", SAME)])
        for title in (
            "Begin of a transaction",
            "First lookup of a name in the largest directory, after a cold mount",
            "Lookup of a name that the daemon has cached and the kernel has not",
            f"Commit of {work.FILES_PER_COMMIT} small files in the largest directory",
        )
    )
    mounts = [(files, Txfs(lab, copy_of=engine.store_of_files(lab, files))) for files in sizes]
    mounted(Txfs(lab)).remove()  # The first start writes the bytecode.
    source, data = random.Random(0), work.payloads(engine.STORED_FILE)
    count = min(lab.sizes.operations // 5, engine.crowd(sizes[0]))
    for files, mount in lab.turns(mounts):
        name, crowd = show_files(files), range(engine.crowd(files))
        host.evict(mount.backing)
        start = time.perf_counter()
        mount.mount()
        mounting.add(name, time.perf_counter() - start)

        paths = [engine.path_in_store(files, index) for index in source.sample(crowd, count)]
        _look_up(cold_lookup, name, mount, [f"{mount.path}/{path}" for path in paths])
        with contextlib.ExitStack() as stack:  # The kernel has nothing cached for a new view.
            views = [stack.enter_context(txfs.transaction(mount.path)) for _ in range(_VIEWS)]
            _look_up(lookup, name, mount, [f"{tx.path}/{path}" for tx in views for path in paths])

        costs = []
        for _ in range(count):
            with mount.timed() as cost:
                tx = txfs.transaction(mount.path)
            tx.abort()
            costs.append(cost.seconds)
        begin.add(name, 1000 * sum(costs) / count)

        with mount.timed() as cost:
            for _ in range(count):
                chosen = source.sample(paths, min(count, work.FILES_PER_COMMIT))
                txfs.commit_files(mount.path, {path: next(data) for path in chosen})
        commit.add(name, 1000 * cost.seconds / count, cost.trips_per(count))
        mount.unmount()
    return [mounting, begin, cold_lookup, lookup, commit]


def _look_up(row: Row, name: str, mount: Txfs, paths: list[str]) -> None:
    with mount.timed() as cost:
        for path in paths:
            os.stat(path)
    row.add(name, 1000 * cost.seconds / len(paths), cost.trips_per(len(paths)))


def snapshot(lab: Lab) -> list[Row]:
    """Taking a snapshot of 1,000 files and of 100,000."""
    sizes = lab.sizes.snapshot_files // 100, lab.sizes.snapshot_files
    small, large = map(show_files, sizes)
    row = Row("Taking a snapshot after a small commit", "ms", [Goal(large, small, "at most", SAME)])
    mounts = [(n, mounted(Txfs(lab, copy_of=engine.store_of_files(lab, n)))) for n in sizes]
    data, count = work.payloads(engine.STORED_FILE), lab.sizes.operations // 20
    for files, mount in lab.turns(mounts):
        snapshots, seconds = txfs.Snapshots(mount.path), 0.0
        for _ in range(count):
            txfs.commit_files(mount.path, {engine.path_in_store(files, 0): next(data)})
            with mount.timed() as cost:
                snapshots.create("timed")
            seconds += cost.seconds
            snapshots.delete("timed")
        row.add(show_files(files), 1000 * seconds / count)
    return [row]


def branch(lab: Lab) -> list[Row]:
    """Making a branch, and merging one changed file, on 1,000 files and on 100,000."""
    sizes = lab.sizes.snapshot_files // 100, lab.sizes.snapshot_files
    small, large = map(show_files, sizes)
    rows = [
        Row(title, "ms", [Goal(large, small, "at most", SAME)])
        for title in ("Making a branch", "Merging a branch with one changed file")
    ]
    mounts = [(n, mounted(Txfs(lab, copy_of=engine.store_of_files(lab, n)))) for n in sizes]
    data, count = work.payloads(engine.STORED_FILE), lab.sizes.operations // 20
    for files, mount in lab.turns(mounts):
        branches, path = txfs.Branches(mount.path), engine.path_in_store(files, 0)
        costs = []
        for content in itertools.islice(data, count):
            with mount.timed() as making:
                root = branches.create("timed")
            txfs.commit_files(root, {path: content})
            with mount.timed() as merging:
                branches.merge("timed")
            costs.append((making.seconds, merging.seconds))
            branches.delete("timed")
            if (mount.path / path).read_bytes() != content:
                raise BenchError(f"the merge did not bring {path}")
        for row, seconds in zip(rows, zip(*costs, strict=True), strict=True):
            row.add(show_files(files), 1000 * sum(seconds) / count)
    return rows


def dump(lab: Lab) -> list[Row]:
    """An incremental dump after a one-byte change to a file of 1 GiB."""
    sizes = both(lab.sizes.big_file)
    large = show_bytes(sizes[1])
    length = Row(
        "Incremental dump after a one-byte change to a large file",
        "KB",
        [Goal(large, None, "at most", _DUMP_KB)],
    )
    read = Row(
        "What a freshly mounted daemon reads for that dump",
        "KB",
        [Goal(large, None, "at most", _MOST_READ_SHARE * sizes[1] / 1000)],
    )
    mounts = [(n, mounted(Txfs(lab, copy_of=engine.store_of_bytes(lab, n)))) for n in sizes]
    source = random.Random(0)
    for size, mount in lab.turns(mounts):
        snapshots, offset = txfs.Snapshots(mount.path), source.randrange(size)
        snapshots.create("old")
        with open(mount.path / engine.BIG_FILE, "r+b") as file:
            byte = os.pread(file.fileno(), 1, offset)[0]
            os.pwrite(file.fileno(), bytes([byte ^ 1]), offset)
        snapshots.create("new")
        mount.chill()
        output, before = io.BytesIO(), mount.io()["rchar"]
        snapshots.dump("new", output, since="old")
        read.add(show_bytes(size), (mount.io()["rchar"] - before) / 1000)
        length.add(show_bytes(size), output.tell() / 1000)
        snapshots.delete("old")
        snapshots.delete("new")
    return [length, read]
