"""The store's own work, on the engine: recovery, forcing and the reuse of space."""

import contextlib
import math
import random
import shutil
import time
from pathlib import Path

import trio

from tools.bench import engine, host, work
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import MIB, SAME, both, show_bytes, show_files
from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE
from txfs.store.recovery import open_store
from txfs.store.store import StoreOptions

_HOT_FILES = 200  # few enough that what they change does not bring on a force
_OVERWRITES_PER_FILE = 60
_MOST_GROWTH = 1.1
_FORCING, _CALM = "while forcing", "between forces"
_MOST_DELAY = 5


def recovery(lab: Lab) -> list[Row]:
    """Recovery time against the safe's contents and the store's size."""
    small, large = both(lab.sizes.store_files)
    few, many = both(lab.sizes.safe_commits)
    names = {
        (files, commits): f"{commits:,} commits on {show_files(files)}"
        for files, commits in [(small, few), (small, many), (large, many)]
    }
    row = Row(
        "Cold recovery, by the commits in the safe and the size of the store",
        "ms",
        [
            Goal(names[large, many], names[small, many], "at most", SAME),
            Goal(names[small, many], names[small, few]),
        ],
    )
    stores = {files: lab.directory() for files in (small, large)}
    for files, path in stores.items():
        shutil.copytree(engine.store_of_files(lab, files), path, dirs_exist_ok=True)
    source, data = random.Random(0), work.payloads(work.COMMITTED_FILE)

    async def commit_and_crash(files: int, commits: int) -> int:
        indexes = source.sample(range(files), min(_HOT_FILES, small))
        paths = [engine.path_in_store(files, index) for index in indexes]
        async with engine.running(HostDisk(str(stores[files])), crash=True) as volume:
            for _ in range(commits):
                chosen = source.sample(paths, work.FILES_PER_COMMIT)
                await engine.commit(volume, [(path, next(data)) for path in chosen])
        if volume.store.tree.number - volume.store.root.number != commits:
            raise BenchError("a force emptied the safe, which leaves less to recover")
        return volume.store.tree.number

    for files, commits in lab.turns(list(names)):
        last = trio.run(commit_and_crash, files, commits)
        host.evict(stores[files])
        start = time.perf_counter()
        with contextlib.closing(open_store(HostDisk(str(stores[files])), StoreOptions())) as store:
            row.add(names[files, commits], 1000 * (time.perf_counter() - start))
            if store.tree.number != last:
                raise BenchError(f"recovery reached commit {store.tree.number} of {last}")
    return [row]


def overwriting(lab: Lab) -> list[Row]:
    """The store's size under endless overwriting, and commit times while a force runs."""
    total = lab.sizes.overwritten_bytes
    paths = [f"f{index}" for index in range(total // _OVERWRITES_PER_FILE // PAGE)]
    names = {amount: f"after {show_bytes(amount)}" for amount in both(total)}
    early, late = names.values()
    size = Row(
        f"Size of a store whose {show_bytes(len(paths) * PAGE)} are overwritten again and again",
        "MiB",
        [Goal(late, early, "at most", _MOST_GROWTH)],
    )
    latency = Row(f"Time of a commit of {work.FILES_PER_COMMIT} pages on the engine", "ms")
    tail = Goal(f"99th percentile {_FORCING}", f"99th percentile {_CALM}", "at most", _MOST_DELAY)
    source, data = random.Random(0), work.payloads(PAGE)

    async def turn(directory: Path) -> None:
        times: dict[str, list[float]] = {_FORCING: [], _CALM: []}
        async with engine.running(HostDisk(str(directory))) as volume:
            await engine.commit(volume, [(path, next(data)) for path in paths])
            await volume.writer.force()
            store, written = volume.store, 0
            earlier = store.forces
            for amount, name in names.items():
                while written < amount:
                    chosen = source.sample(paths, work.FILES_PER_COMMIT)
                    forces, forcing = store.forces, volume.writer.is_forcing
                    start = time.perf_counter()
                    await engine.commit(volume, [(path, next(data)) for path in chosen])
                    forcing = forcing or volume.writer.is_forcing or store.forces > forces
                    times[_FORCING if forcing else _CALM].append(
                        1000 * (time.perf_counter() - start)
                    )
                    written += len(chosen) * PAGE
                size.add(name, sum(p.stat().st_size for p in host.files_in(directory)) / MIB)
            forces = store.forces - earlier
        for kind, samples in times.items():
            if samples:
                latency.add(f"median {kind}", _percentile(samples, 50))
                latency.add(f"99th percentile {kind}", _percentile(samples, 99))
        latency.note = (
            f"{len(times[_FORCING]):,} of {sum(map(len, times.values())):,} commits "
            f"overlapped one of {forces:,} forces."
        )

    for _ in lab.turns([None]):
        trio.run(turn, lab.directory())
    if {tail.subject, tail.peer} <= latency.series.keys():  # A small run may see no force.
        latency.goals.append(tail)
    return [size, latency]


def _percentile(samples: list[float], rank: int) -> float:
    return sorted(samples)[math.ceil(len(samples) * rank / 100) - 1]
