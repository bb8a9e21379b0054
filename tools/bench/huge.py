"""Transactions far larger than the safe, and what plain readers notice of their commits."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import txfs
from tools.bench import engine, memory, work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.memory import MB
from tools.bench.results import Goal, Row
from tools.bench.sizes import SAME, SCALE, both, show_bytes, show_files

_LONGEST_STALL_MS = 1000
_READ_PAUSE = 0.002
_FILES_PER_REQUEST = 1000


def many_bytes(lab: Lab) -> list[Row]:
    """One transaction of 4 GiB: time, stalls of a reader, memory."""

    def fill(view: Path, size: int) -> None:
        work.write_big_file(view / "big", work.blocks(size))

    names = {size: show_bytes(size) for size in both(lab.sizes.transaction_bytes)}
    return _measure(lab, "one large file", names, fill, 0)[0]


def many_files(lab: Lab) -> list[Row]:
    """One transaction of 100,000 files: time, stalls of a reader, memory."""
    data = work.payloads(engine.STORED_FILE)

    def fill(view: Path, count: int) -> None:
        for first in range(0, count, _FILES_PER_REQUEST):
            indexes = range(first, min(first + _FILES_PER_REQUEST, count))
            txfs.commit_files(view, {f"d{first}/f{index}": next(data) for index in indexes})

    few, many = both(lab.sizes.transaction_files)
    names = {count: show_files(count) for count in (few, many)}
    rows, peaks = _measure(lab, "many files", names, fill, memory.BYTES_PER_CHANGED_FILE)
    per_file = Row(
        "Peak memory for each file that a transaction changes",
        "bytes",
        [Goal("txfs", None, "at most", memory.BYTES_PER_CHANGED_FILE)],
    )
    for low, high in zip(peaks[few], peaks[many], strict=True):
        per_file.add("txfs", (high - low) / (many - few))
    return [*rows, per_file]


def _measure(
    lab: Lab, what: str, names: dict[int, str], fill: Callable[[Path, int], None], allowance: int
) -> tuple[list[Row], dict[int, list[int]]]:
    """Returns the rows, and the daemon's peak memory in each round at each size."""
    small, large = names.values()
    whole, commit = (
        Row(f"A transaction of {what}, {part}", "s", [Goal(large, small, "at most", SCALE * SAME)])
        for part in ("from begin to commit", "the commit alone")
    )
    stall = Row(
        f"Longest stall of a plain reader during the commit of {what}",
        "ms",
        [Goal(large, None, "at most", _LONGEST_STALL_MS)],
    )
    peak = Row(
        f"Peak memory with a transaction of {what}",
        "MB",
        [memory.within_bound(name, allowance * size) for size, name in names.items()],
    )
    peaks: dict[int, list[int]] = {size: [] for size in names}
    for size in lab.turns(list(names)):
        mount, name = mounted(Txfs(lab)), names[size]
        txfs.commit_files(mount.path, {"bystander": b"x"})
        mount.reset_peak()
        with txfs.transaction(mount.path) as tx:
            with mount.timed() as filling:
                fill(tx.path, size)
            with _reading(mount.path / "bystander") as waits:
                with mount.timed() as committing:
                    tx.commit()
                time.sleep(lab.sizes.seconds)  # The force that follows can stall a reader too.
        whole.add(name, filling.seconds + committing.seconds)
        commit.add(name, committing.seconds)
        stall.add(name, 1000 * max(waits))
        peaks[size].append(mount.memory("VmHWM"))
        peak.add(name, peaks[size][-1] / MB)
        mount.remove()
    return [whole, commit, stall, peak], peaks


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[list[float]]:
    """Reads a file over and over, past the kernel's cache, and gives the time of each read."""
    waits: list[float] = []
    stop = threading.Event()

    def read_until_stopped() -> None:
        while not waits or not stop.wait(_READ_PAUSE):
            start = time.perf_counter()
            with open(path, "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                file.read(1)
            waits.append(time.perf_counter() - start)

    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(read_until_stopped)
        try:
            yield waits
        finally:
            stop.set()
        reader.result()
