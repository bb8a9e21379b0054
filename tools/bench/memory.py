"""The daemon's memory, against `cache_size` plus 200 MB and the stated costs."""

import os

from tools.bench import engine
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import both, show_files
from txfs.store.store import StoreOptions

MB = 1_000_000
BYTES_PER_INODE = 1000
BYTES_PER_CHANGED_FILE = 4000
_LIMIT = StoreOptions().cache_size + 200 * MB
# Fewer files than a leaf of the tree holds, so that every leaf passes through the cache.
_STRIDE = 25


def within_bound(name: str, allowance: int) -> Goal:
    return Goal(name, None, "at most", (_LIMIT + allowance) / MB)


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
