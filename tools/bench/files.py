"""Ordinary file operations, beside other filesystems."""

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import txfs
from tools.bench import work
from tools.bench.filesystems import Bindfs, Cost, Floor, Host, Txfs, mounted, peers
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, MIB, show_bytes

_SMALL_FILE = 4 * KIB
_PLAIN, _INSIDE, _BRANCH = "txfs plain", "txfs in a transaction", "txfs in a branch"
_BINDFS_SHARE = 8  # It has no target, and the whole file would take it most of the run.

Step = Callable[[Path], None]


def _all_kinds(lab: Lab) -> list[type[Host]]:
    return [Txfs, *peers(lab)]


def small_files(lab: Lab) -> list[Row]:
    """Create, read and unlink of small files, plain and in a transaction."""
    rows = _rows_for_small_files(
        lambda: [Goal(one, peer) for one in (_PLAIN, _INSIDE) for peer in ("floor", "fuse2fs")]
    )
    for row, peer, least in (rows[1], "floor", 0.7), (rows[-1], "fuse2fs", 0.8):
        for goal in row.goals:
            if goal.peer == peer:
                goal.bound, goal.target = "at least", least
    entrants: list[tuple[str, Host]] = [(name, mounted(Txfs(lab))) for name in (_PLAIN, _INSIDE)]
    entrants += [(kind.name, mounted(kind(lab))) for kind in peers(lab)]
    count, data = lab.sizes.operations, work.payloads(_SMALL_FILE)
    for turn, (name, filesystem) in enumerate(lab.turns(entrants)):
        steps = _steps(turn, count, data)
        costs = (_in_transactions if name == _INSIDE else _plain)(filesystem, *steps)
        filesystem.settle()
        _record(rows, name, count, costs)
    return rows


def in_a_branch(lab: Lab) -> list[Row]:
    """Create, read and unlink of small files in a branch, beside the same on the mount."""
    rows = _rows_for_small_files(lambda: [Goal(_BRANCH, _PLAIN, "at least", 0.9)], " in a branch")
    mounts = [(name, mounted(Txfs(lab))) for name in (_PLAIN, _BRANCH)]
    entrants = [
        (name, mount, txfs.Branches(mount.path).create("work") if name == _BRANCH else mount.path)
        for name, mount in mounts
    ]
    count, data = lab.sizes.operations, work.payloads(_SMALL_FILE)
    for turn, (name, mount, root) in enumerate(lab.turns(entrants)):
        costs = _under(root, mount, *_steps(turn, count, data))
        mount.settle()
        _record(rows, name, count, costs)
    return rows


def _rows_for_small_files(goals: Callable[[], list[Goal]], where: str = "") -> list[Row]:
    return [
        Row(f"{what} files of {show_bytes(_SMALL_FILE)}{where}", "files/s", goals())
        for what in ("Create", "Read", "Unlink", "Create, read and unlink")
    ]


def _steps(turn: int, count: int, data: Iterator[bytes]) -> list[Step]:
    files = {f"f{turn}-{index}": next(data) for index in range(count)}
    return [partial(step, files) for step in (_create, _read, _unlink)]


def _record(rows: list[Row], name: str, count: int, costs: list[Cost]) -> None:
    for row, cost in zip(rows, [*costs, _total(*costs)], strict=True):
        row.add(name, count / cost.seconds, cost.trips_per(count))


def _create(files: dict[str, bytes], directory: Path) -> None:
    for name, data in files.items():
        work.write_file(f"{directory}/{name}", data)


def _read(files: dict[str, bytes], directory: Path) -> None:
    for name, data in files.items():
        if work.read_file(f"{directory}/{name}", len(data)) != data:
            raise BenchError(f"{directory}/{name} does not hold what was written")


def _unlink(files: dict[str, bytes], directory: Path) -> None:
    for name in files:
        os.unlink(f"{directory}/{name}")


def _plain(filesystem: Host, *steps: Step) -> list[Cost]:
    return _under(filesystem.path, filesystem, *steps)


def _under(directory: Path, filesystem: Host, *steps: Step) -> list[Cost]:
    costs = []
    for step in steps:
        with filesystem.timed() as cost:
            step(directory)
        costs.append(cost)
    return costs


def _in_transactions(mount: Host, *steps: Step) -> list[Cost]:
    """The unlinks get a transaction of their own, or there would be nothing to commit."""
    create, read, unlink = steps
    with contextlib.ExitStack() as stack:
        with mount.timed() as creating:
            tx = stack.enter_context(txfs.transaction(mount.path))
            create(tx.path)
        with mount.timed() as reading:
            read(tx.path)
        with mount.timed() as committing:
            tx.commit()
    with mount.timed() as unlinking, txfs.transaction(mount.path) as tx:
        unlink(tx.path)
    return [_total(creating, committing), reading, unlinking]


def _total(*costs: Cost) -> Cost:
    trips = [cost.round_trips for cost in costs if cost.round_trips is not None]
    return Cost(sum(cost.seconds for cost in costs), sum(trips) if trips else None)


def sequential(lab: Lab) -> list[Row]:
    """Sequential write with fsync, and cold read, of 1 GiB."""
    whole = lab.sizes.big_file
    write = Row(
        f"Sequential write of {show_bytes(whole)}, with fsync",
        "MiB/s",
        [Goal("txfs", "floor", "at least", 0.6), Goal("txfs", "fuse2fs", "at least", 2)],
        note=f"bindfs gets a file of {show_bytes(whole // _BINDFS_SHARE)}.",
    )
    read = Row(
        f"Cold sequential read of {show_bytes(whole)}",
        "MiB/s",
        [Goal("txfs", "host", "at least", 0.5), Goal("txfs", "fuse2fs", "at least", 1)],
    )
    from_disk = []
    for kind in lab.turns(_all_kinds(lab)):
        filesystem = mounted(kind(lab))
        size = whole // _BINDFS_SHARE if kind is Bindfs else whole
        path, blocks = filesystem.path / "big", work.blocks(size)
        with filesystem.timed() as cost:
            work.write_big_file(path, blocks)
        write.add(kind.name, size / MIB / cost.seconds, cost.trips_per(size / MIB))
        filesystem.chill()
        before = filesystem.io()["read_bytes"]
        with filesystem.timed() as cost:
            length = _read_through(path)
        if length != size:
            raise BenchError(f"{kind.name} returned {length} of {size} bytes")
        read.add(kind.name, size / MIB / cost.seconds, cost.trips_per(size / MIB))
        if kind is not Floor:
            from_disk.append(((filesystem.io()["read_bytes"] - before) / size, kind.name))
        filesystem.remove()
    share, warmest = min(from_disk)
    read.note = f"The floor aside, at least {share:.0%} of each file came from the disk."
    if share < 0.95:
        read.note = f"Not cold: only {share:.0%} of the file came from the disk for {warmest}."
        read.goals = [Goal(goal.subject, goal.peer) for goal in read.goals]
    return [write, read]


def _read_through(path: Path) -> int:
    buffer, length = bytearray(MIB), 0
    with open(path, "rb", buffering=0) as file:
        while count := file.readinto(buffer):
            length += count
    return length


def warm_stat(lab: Lab) -> list[Row]:
    """Warm stat, beside the host."""
    row = Row("Warm stat", "calls/s", [Goal("txfs", "host", "at least", 0.7)])
    count = lab.sizes.operations // 4
    entrants = []
    for kind in _all_kinds(lab):
        filesystem = mounted(kind(lab))
        paths = [f"{filesystem.path}/f{index}" for index in range(count)]
        for path in paths:
            work.write_file(path, b"x")
        filesystem.settle()
        entrants.append((filesystem, partial(_stat_all, paths)))
    for filesystem, stat_all in lab.turns(entrants):
        stat_all()
        with filesystem.timed() as cost:
            calls = count * work.repeat_for(lab.sizes.seconds / 3, stat_all)
        row.add(filesystem.name, calls / cost.seconds, cost.trips_per(calls))
    return [row]


def _stat_all(paths: list[str]) -> None:
    for path in paths:
        os.stat(path)
