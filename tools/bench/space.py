"""What a store takes of the host: after space is freed, while work goes on, and under a query."""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import txfs
from tools.bench import host, work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, MIB, SAME, SCALE, both, show_bytes
from txfs.client import protocol

_SLACK_FACTOR, _SLACK = 1.25, 32 * MIB
_LARGE_FILE = MIB
_KEPT_SHARE = 10
_SMALL_FILE = 16 * KIB
_REWRITTEN_FILE = 4 * MIB
_QUERIED_FILE = 256 * KIB
_PARTS = 10
_MOST_PINNED = 0.2
_COMPACTED_RATE = 0.8


def _allowed(mount: Txfs) -> float:
    return _SLACK_FACTOR * mount.space("used_bytes") + mount.space("safe_bytes") + _SLACK


def _against_allowance(row: Row, size: int, taken: float, allowed: float) -> None:
    names = f"{show_bytes(size)}, taken", f"{show_bytes(size)}, allowed"
    if names[0] not in row.series:
        row.goals.append(Goal(*names, "at most", 1))
    row.add(names[0], taken / MIB)
    row.add(names[1], allowed / MIB)


def _fill(mount: Txfs, size: int, each: int) -> list[str]:
    """Returns the files' names, shuffled."""
    names = [f"f{number}" for number in range(max(_KEPT_SHARE, size // each))]
    data = random.Random(0).randbytes(each)
    for name in names:
        work.write_file(mount.path / name, data)
    random.Random(0).shuffle(names)
    return names


def _delete_most(mount: Txfs, names: list[str]) -> None:
    for name in names[len(names) // _KEPT_SHARE :]:
        (mount.path / name).unlink()


def giving_back(lab: Lab) -> list[Row]:
    """What a store takes ten seconds after deletions, a snapshot's deletion, or an abort."""

    def deleting(size: int, each: int) -> Txfs:
        mount = mounted(Txfs(lab))
        _delete_most(mount, _fill(mount, size, each))
        return mount

    def dropping_a_snapshot(size: int) -> Txfs:
        mount = mounted(Txfs(lab))
        names, snapshots = _fill(mount, size, _LARGE_FILE), txfs.Snapshots(mount.path)
        snapshots.create("all")
        _delete_most(mount, names)
        snapshots.delete("all")
        return mount

    def aborting(size: int) -> Txfs:
        mount = mounted(Txfs(lab, work.at_most(size)))
        work.overfill(mount.path).abort()
        return mount

    def measure(row: Row, size: int, mount: Txfs) -> None:
        time.sleep(lab.sizes.grace_seconds)
        taken = mount.taken()
        # Otherwise a store that freed nothing would be allowed all that it takes.
        if size > _SLACK and mount.space("used_bytes") > size / 2:
            raise BenchError(f"{row.title}: the store counts the freed space as used")
        _against_allowance(row, size, taken, _allowed(mount))

    freed = lab.sizes.freed_bytes
    ways: dict[str, tuple[Callable[[int], Txfs], int]] = {
        "nine large files in ten are deleted": (partial(deleting, each=_LARGE_FILE), freed),
        "nine small files in ten are deleted": (partial(deleting, each=_SMALL_FILE), freed // 4),
        "a snapshot that held nine files in ten is deleted": (dropping_a_snapshot, freed),
        "a transaction that filled `max_size` is aborted": (aborting, freed),
    }
    rows = {way: Row(f"A store {lab.sizes.grace_seconds:g} s after {way}", "MiB") for way in ways}
    for divisor in lab.turns([SCALE, 1]):
        # One store's ten seconds pass while the next is being filled.
        with ThreadPoolExecutor(len(ways)) as pool:
            done = []
            for way, (free, size) in ways.items():
                mount = free(size // divisor)
                done.append((mount, pool.submit(measure, rows[way], size // divisor, mount)))
            for mount, measuring in done:
                measuring.result()
                mount.remove()
    return list(rows.values())


def reuse(lab: Lab) -> list[Row]:
    """How far a store grows while files are deleted and made, also beside open transactions."""
    churn = Row("The greatest length of a store while each file is replaced by a new one", "MiB")
    for size in lab.turns(both(lab.sizes.freed_bytes)):
        mount, longest = mounted(Txfs(lab)), 0
        data = random.Random(1).randbytes(_LARGE_FILE)
        for name in _fill(mount, size, len(data)):
            (mount.path / name).unlink()
            work.write_file(mount.path / f"new-{name}", data)
            longest = max(longest, sum(p.stat().st_size for p in host.files_in(mount.backing)))
        mount.settle()
        _against_allowance(churn, size, longest, _allowed(mount))
        mount.remove()
    return [
        churn,
        _growth(lab, "a file is rewritten beside an idle transaction", _rewrites),
        _growth(lab, "files come and go behind a savepoint", _scratch_files),
    ]


def _growth(lab: Lab, what: str, steps: Callable[[Txfs, int], Iterator[None]]) -> Row:
    names = {size: f"{show_bytes(size)} written" for size in both(2 * lab.sizes.freed_bytes)}
    few, many = names.values()
    row = Row(
        f"The most that a store takes while {what}", "MiB", [Goal(many, few, "at most", SAME)]
    )
    for size in lab.turns(list(names)):
        mount = mounted(Txfs(lab))
        row.add(names[size], max(mount.taken() for _ in steps(mount, size)) / MIB)
        mount.remove()
    return row


def _scratch_files(mount: Txfs, size: int) -> Iterator[None]:
    return work.scratch_files(mount.path, size)


def _rewrites(mount: Txfs, size: int) -> Iterator[None]:
    txfs.commit_files(mount.path, {"read": b"old"})
    data = random.Random(0).randbytes(min(size, _REWRITTEN_FILE))
    with txfs.transaction(mount.path) as tx:
        (tx.path / "read").read_bytes()
        txfs.commit_files(mount.path, {"read": b"new"})
        for _ in range(size // len(data)):
            work.write_file(mount.path / "rewritten", data)
            yield


def within(lab: Lab) -> list[Row]:
    """What a query within a tenth of a store pins while all of the store is overwritten."""
    row = Row("Space that a read-only transaction pins while a store is overwritten", "MiB")
    for size in lab.turns(both(lab.sizes.big_file)):
        mount, each = mounted(Txfs(lab)), min(_QUERIED_FILE, size // _PARTS)
        paths = [f"{number % _PARTS}/f{number}" for number in range(size // each)]
        contents = [random.Random(seed).randbytes(each) for seed in range(3)]
        for number in range(_PARTS):
            (mount.path / str(number)).mkdir()
        for path in paths:
            work.write_file(mount.path / path, contents[0])
        part, whole = f"{show_bytes(size)}, within a tenth", f"{show_bytes(size)}, whole"
        if part not in row.series:
            row.goals.append(Goal(part, whole, "at most", _MOST_PINNED))
        for turn, (name, options) in enumerate([(part, ["--within", "0"]), (whole, [])]):
            before = _used_at_rest(mount)
            protocol.send(str(mount.path), "begin", "--read-only", *options, "query")
            for path in paths:
                work.write_file(mount.path / path, contents[turn + 1])
            row.add(name, max(0, _used_at_rest(mount) - before) / MIB)
            if (mount.path / ".txfs/tx/query" / paths[0]).read_bytes() != contents[turn]:
                raise BenchError("the query does not see the store as it was when it began")
            protocol.send(str(mount.path), "abort", "query")
        mount.remove()
    return [row]


def _used_at_rest(mount: Txfs) -> int:
    """A snapshot's creation and deletion each end with a force, which frees what was replaced."""
    snapshots = txfs.Snapshots(mount.path)
    snapshots.create("force")
    snapshots.delete("force")
    return mount.space("used_bytes")


def compacted(lab: Lab) -> list[Row]:
    """Cold reads of a file that was overwritten at random, before and after `compact`."""
    rows = []
    for size in both(lab.sizes.big_file):
        mounts = {name: mounted(Txfs(lab)) for name in ("fresh", "overwritten", "compacted")}
        for name, mount in mounts.items():
            work.write_big_file(mount.path / "big", work.blocks(size))
            if name != "fresh":
                work.fragment(mount.path / "big", every=8)
        protocol.send(str(mounts["compacted"].path), "compact")
        goal = Goal("compacted", "fresh", "at least", _COMPACTED_RATE)
        row = Row(f"Cold read of {show_bytes(size)} after random overwrites", "MiB/s", [goal])
        for name in lab.turns(list(mounts)):
            mount = mounts[name]
            mount.chill()
            before = mount.io()["read_bytes"]
            with mount.timed() as cost, open(mount.path / "big", "rb", buffering=0) as file:
                while file.read(MIB):
                    pass
            row.add(name, size / MIB / cost.seconds)
            if mount.io()["read_bytes"] - before < size / 2:
                goal.bound, row.note = None, "The reads did not come from the disk."
        for mount in mounts.values():
            mount.remove()
        rows.append(row)
    return rows
