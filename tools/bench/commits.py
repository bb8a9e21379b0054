"""What a small transaction costs."""

import contextlib
import os
import random
import sqlite3
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import trio

import txfs
from tools.bench import engine, work
from tools.bench.filesystems import Host, Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.results import Goal, Row
from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE

Files = dict[str, bytes]
Commit = Callable[[Files], None]

_NAMES = [f"f{index}" for index in range(work.FILES_PER_COMMIT)]
_RENAME = "write-fsync-rename"
_SYNC_SECONDS = 0.005
_COMMITTERS = 16
_UPDATED_PAGES = 64


def durable(lab: Lab) -> list[Row]:
    """Durable commits of 10 small files, beside SQLite, write-fsync-rename and git."""
    row = Row(
        f"Durable commit of {len(_NAMES)} small files",
        "commits/s",
        [
            Goal("commit_files", "SQLite", "at least", 0.3),
            Goal("commit_files", _RENAME),
            Goal("view", _RENAME, "at least", 1),
            Goal("view", "git"),
        ],
    )
    direct, viewed = mounted(Txfs(lab)), mounted(Txfs(lab))
    rows, renamed, repository = Host(lab), Host(lab), Host(lab)
    data = work.payloads(work.COMMITTED_FILE)

    def commit_next(commit: Commit) -> None:
        commit({name: next(data) for name in _NAMES})

    with _sqlite(rows.path) as update_rows:
        entrants: list[tuple[str, Host, Commit]] = [
            ("commit_files", direct, partial(txfs.commit_files, direct.path)),
            ("view", viewed, partial(_through_view, viewed.path)),
            ("SQLite", rows, update_rows),
            (_RENAME, renamed, partial(_write_fsync_rename, renamed.path)),
        ]
        if lab.has("git", "git", "git"):
            entrants.append(("git", repository, _git(lab, repository.path)))
        for _, _, commit in entrants:
            commit_next(commit)
        for name, filesystem, commit in lab.turns(entrants):
            with filesystem.timed() as cost:
                count = work.repeat_for(lab.sizes.seconds, partial(commit_next, commit))
            row.add(name, count / cost.seconds, cost.trips_per(count))
    return [row]


def _write_all(directory: Path, files: Files) -> None:
    for name, data in files.items():
        work.write_file(f"{directory}/{name}", data)


def _through_view(directory: Path, files: Files) -> None:
    with txfs.transaction(directory) as tx:
        _write_all(tx.path, files)


def _write_fsync_rename(directory: Path, files: Files) -> None:
    for name, data in files.items():
        work.write_file(f"{directory}/{name}.new", data, sync=True)
        os.rename(f"{directory}/{name}.new", f"{directory}/{name}")
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _sqlite(directory: Path) -> Iterator[Commit]:
    with contextlib.closing(sqlite3.connect(directory / "db")) as database:
        database.execute("PRAGMA journal_mode=WAL")
        database.execute("PRAGMA synchronous=FULL")
        database.execute("CREATE TABLE files (name TEXT PRIMARY KEY, data BLOB)")
        upsert = "INSERT INTO files VALUES (?, ?) ON CONFLICT DO UPDATE SET data = excluded.data"

        def commit(files: Files) -> None:
            with database:
                database.executemany(upsert, files.items())

        yield commit


def _git(lab: Lab, directory: Path) -> Commit:
    git = partial(lab.run, "git", cwd=directory)
    git("init", "-q")
    settings = {
        "core.fsync": "all",
        "maintenance.auto": "false",
        "user.name": "bench",
        "user.email": "bench@example.invalid",
    }
    for setting in settings.items():
        git("config", *setting)
    _write_all(directory, dict.fromkeys(_NAMES, b""))
    git("add", ".")

    def commit(files: Files) -> None:
        _write_all(directory, files)
        git("commit", "-qam", "update")

    return commit


class _SlowDisk(HostDisk):
    def sync(self, name: str) -> None:
        time.sleep(_SYNC_SECONDS)


def batching(lab: Lab) -> list[Row]:
    """16 committers beside one, on the engine with a 5 ms sync."""
    names = {_COMMITTERS: f"{_COMMITTERS} committers", 1: "1 committer"}
    rate = Row(
        f"Concurrent committers on the engine, with a {_SYNC_SECONDS * 1000:g} ms sync",
        "commits/s",
        [Goal(names[_COMMITTERS], names[1], "at least", 8)],
    )
    shared = Row("Commits that share one sync", "commits")
    data = work.payloads(work.COMMITTED_FILE)

    async def turn(committers: int) -> None:
        async with engine.running(_SlowDisk(str(lab.directory()))) as volume:
            await engine.commit(volume, [(f"f{index}", next(data)) for index in range(committers)])
            commits, syncs, start = 0, volume.store.syncs, time.perf_counter()

            async def committer(path: str) -> None:
                nonlocal commits
                while not commits or time.perf_counter() < start + lab.sizes.seconds:
                    await engine.commit(volume, [(path, next(data))])
                    commits += 1

            async with trio.open_nursery() as nursery:
                for index in range(committers):
                    nursery.start_soon(committer, f"f{index}")
            rate.add(names[committers], commits / (time.perf_counter() - start))
            shared.add(names[committers], commits / (volume.store.syncs - syncs))

    for committers in lab.turns(list(names)):
        trio.run(turn, committers)
    return [rate, shared]


def sqlite_inside(lab: Lab) -> list[Row]:
    """1,000 SQLite commits inside one transaction, beside the host."""
    count = lab.sizes.operations
    title = f"{count:,} SQLite commits in its default journal mode, inside one transaction"
    row = Row(title, "commits/s", [Goal("txfs", "host")])

    def insert_rows(path: Path) -> None:
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("CREATE TABLE log (number INTEGER, text TEXT)")
            for number in range(count):
                database.execute("INSERT INTO log VALUES (?, ?)", (number, f"{number:100}"))

    for turn, filesystem in enumerate(lab.turns([mounted(Txfs(lab)), Host(lab)])):
        with filesystem.timed() as cost:
            if isinstance(filesystem, Txfs):
                with txfs.transaction(filesystem.path) as tx:
                    insert_rows(tx.path / f"db{turn}")
            else:
                insert_rows(filesystem.path / f"db{turn}")
        row.add(filesystem.name, count / cost.seconds, cost.trips_per(count))
    return [row]


def run_true(lab: Lab) -> list[Row]:
    """`txfs run -- true` beside `python -c pass`."""
    ours, bare = "txfs run -- true", "python -c pass"
    row = Row("An empty transaction from the shell", "ms", [Goal(ours, bare, "at most", 4)])
    mount, plain = mounted(Txfs(lab)), Host(lab)
    entrants = [
        (ours, mount, partial(lab.run, *lab.txfs, "run", "--", "true", cwd=mount.path)),
        (bare, plain, partial(lab.run, sys.executable, "-c", "pass", cwd=plain.path)),
    ]
    for _, _, command in entrants:
        command()  # The first start writes the bytecode.
    for name, filesystem, command in lab.turns(entrants):
        with filesystem.timed() as cost:
            count = work.repeat_for(lab.sizes.seconds, command)
        row.add(name, 1000 * cost.seconds / count, cost.trips_per(count))
    return [row]


def logged_bytes(lab: Lab) -> list[Row]:
    """Bytes logged for small updates, safe_records=diffs against pages."""
    title = "Logged for a commit that rewrites a page with 8 bytes changed"
    row = Row(title, "bytes", [Goal("diffs", "pages", "at most", 0.1)])
    source, count = random.Random(0), lab.sizes.operations // 10
    entrants = [(name, mounted(Txfs(lab, f"safe_records={name}"))) for name in ("diffs", "pages")]
    for _, mount in entrants:
        txfs.commit_files(mount.path, {"table": source.randbytes(_UPDATED_PAGES * PAGE)})
    for name, mount in lab.turns(entrants):
        before = mount.counter("logged_bytes")
        for _ in range(count):
            offset, at = source.randrange(_UPDATED_PAGES) * PAGE, source.randrange(PAGE - 8)
            with txfs.transaction(mount.path) as tx, open(tx.path / "table", "r+b") as file:
                page = os.pread(file.fileno(), PAGE, offset)
                os.pwrite(file.fileno(), page[:at] + source.randbytes(8) + page[at + 8 :], offset)
        row.add(name, (mount.counter("logged_bytes") - before) / count)
    return [row]
