"""Transactions far larger than the safe, and what plain readers notice of their commits."""

from collections.abc import Callable
from pathlib import Path

import txfs
from tools.bench import memory, work
from tools.bench.bystander import Bystander, Waits
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.memory import MB
from tools.bench.results import Goal, Row
from tools.bench.sizes import SAME, SCALE, both, show_bytes, show_files


def many_bytes(lab: Lab) -> list[Row]:
    """One transaction of 4 GiB: time, stalls of a reader, memory."""

    def fill(view: Path, size: int) -> None:
        work.write_big_file(view / "big", work.blocks(size))

    names = {size: show_bytes(size) for size in both(lab.sizes.transaction_bytes)}
    return _measure(lab, "one large file", names, fill, 0)[0]


def many_files(lab: Lab) -> list[Row]:
    """One transaction of 100,000 files: time, stalls of a reader, memory."""
    few, many = both(lab.sizes.transaction_files)
    names = {count: show_files(count) for count in (few, many)}
    rows, peaks = _measure(lab, "many files", names, work.put_files, memory.BYTES_PER_CHANGED_FILE)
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
    waits = Waits()
    peak = Row(
        f"Peak memory with a transaction of {what}",
        "MB",
        [memory.within_bound(name, allowance * size) for size, name in names.items()],
    )
    peaks: dict[int, list[int]] = {size: [] for size in names}
    for size in lab.turns(list(names)):
        mount, name = mounted(Txfs(lab)), names[size]
        bystander = Bystander(mount, waits)
        mount.reset_peak()
        with txfs.transaction(mount.path) as tx:
            with mount.timed() as filling:
                fill(tx.path, size)
            with bystander.watching(f"the commit of {what}", name), mount.timed() as committing:
                tx.commit()
        whole.add(name, filling.seconds + committing.seconds)
        commit.add(name, committing.seconds)
        peaks[size].append(mount.memory("VmHWM"))
        peak.add(name, peaks[size][-1] / MB)
        mount.remove()
    return [whole, commit, *waits.rows.values(), peak], peaks
