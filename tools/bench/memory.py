"""The daemon's memory, against `cache_size` plus 200 MB and the stated costs."""

import os
import random
from collections.abc import Callable

import txfs
from tools.bench import engine, work
from tools.bench.bystander import Bystander, Waits
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, MIB, both, show_bytes, show_files
from txfs.store.layout import PAGE
from txfs.store.store import StoreOptions

MB = 1_000_000
BYTES_PER_INODE = 1000
BYTES_PER_CHANGED_FILE = 4000
_BEYOND_CACHE = 200 * MB
_DEFAULT_CACHE = StoreOptions().cache_size
_SMALL_CACHE = 16 * MIB
_VALUE = 60 * KIB
_XATTRS_PER_FILE = 100
# Fewer files than a leaf of the tree holds, so that every leaf passes through the cache.
_STRIDE = 25


def within_bound(name: str, allowance: int, cache_size: int = _DEFAULT_CACHE) -> Goal:
    return Goal(name, None, "at most", (cache_size + _BEYOND_CACHE + allowance) / MB)


def browsing(lab: Lab) -> list[Row]:
    """Peak memory on large stores, and the cost of an inode that the kernel holds."""
    sizes = both(lab.sizes.store_files)
    peak = Row("Peak memory after lookups all over a store", "MB")
    per_inode = Row(
        "Memory for each inode that the kernel holds",
        "bytes",
        [Goal("txfs", None, "at most", BYTES_PER_INODE)],
    )
    stores = {files: engine.store_of_files(lab, files) for files in sizes}
    inodes = {}
    for files in lab.turns(sizes):
        mount = mounted(Txfs(lab, copy_of=stores[files]))
        for index in range(0, files, _STRIDE):
            os.stat(f"{mount.path}/{engine.path_in_store(files, index)}")
        inodes[files] = mount.counter("kernel_inodes")
        peak.add(show_files(files), mount.memory("VmHWM") / MB)
        mount.remove()
    peak.goals = [within_bound(show_files(n), BYTES_PER_INODE * inodes[n]) for n in sizes]
    for files in lab.turns(sizes[:1]):
        # With the smallest cache, which the first tenth fills, only the inodes can grow.
        mount = mounted(Txfs(lab, "cache_size=1M", copy_of=stores[files]))
        directories = sorted(mount.path.iterdir())
        marks = []
        for part in (directories[:1], directories[1:]):
            for directory in part:
                os.listdir(directory)
            marks.append((mount.counter("kernel_inodes"), mount.memory("VmRSS")))
        (few, small), (many, large) = marks
        per_inode.add("txfs", (large - small) / (many - few))
        per_inode.note = f"From {few:,} to {many:,} inodes."
        mount.remove()
    return [peak, per_inode]


def spilling(lab: Lab) -> list[Row]:
    """Peak memory with a small cache, and waits, for each way to write much in a transaction."""
    ways: dict[str, Callable[[txfs.Transaction, int], None]] = {
        "whole pages in random order": lambda tx, _: work.fragment(tx.path / "big", every=1),
        "most of each page": _parts_of_pages,
        "through a mapping": lambda tx, _: work.store_through_mapping(tx.path / "big"),
        "by `append`": _appends,
        "xattrs": _xattrs,
    }
    sizes = both(lab.sizes.spilled_bytes)
    rows = {
        way: Row(
            f"Peak memory with `cache_size=16M` and a transaction that writes {way}",
            "MB",
            [within_bound(show_bytes(size), 0, _SMALL_CACHE) for size in sizes],
        )
        for way in ways
    }
    waits = Waits()
    for size in lab.turns(sizes):
        # What an earlier way has left in the daemon's memory counts against the later ones.
        mount = mounted(Txfs(lab, f"cache_size={_SMALL_CACHE}"))
        work.write_big_file(mount.path / "big", work.blocks(size))
        bystander = Bystander(mount, waits)
        for way, write in ways.items():
            mount.reset_peak()
            watching = bystander.watching(f"a transaction that writes {way}", show_bytes(size))
            with watching, txfs.transaction(mount.path) as tx:
                write(tx, size)
            mount.settle()
            rows[way].add(show_bytes(size), mount.memory("VmHWM") / MB)
        mount.remove()
    return [*rows.values(), *waits.rows.values()]


def _parts_of_pages(tx: txfs.Transaction, size: int) -> None:
    data = work.payloads(PAGE - 2)
    with open(tx.path / "big", "r+b", buffering=0) as file:
        for offset in range(0, size - PAGE, PAGE):
            os.pwrite(file.fileno(), next(data), offset + 1)


def _appends(tx: txfs.Transaction, size: int) -> None:
    line = random.Random(0).randbytes(_VALUE // 2).hex()
    for _ in range(size // _VALUE):
        tx.append("log", line)


def _xattrs(tx: txfs.Transaction, size: int) -> None:
    value = random.Random(0).randbytes(_VALUE)
    for number in range(size // _VALUE):
        (path := tx.path / f"labelled{number // _XATTRS_PER_FILE}").touch()
        os.setxattr(path, f"user.{number}", value)
