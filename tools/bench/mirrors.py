"""What a mirror costs: on each commit, and when a side catches up."""

import contextlib
import logging
import shutil
import time
from functools import partial
from pathlib import Path

import trio

import txfs
from tools.bench import engine, host, work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, SAME, show_files
from txfs.fs.volume import Volume
from txfs.store.disk import HostDisk
from txfs.store.layout import PAGE
from txfs.store.mirror.catchup import CatchUp
from txfs.store.mirror.host import Mirroring, open_at
from txfs.store.mirror.opening import open_mirrored
from txfs.store.mirror.side import Side
from txfs.store.recovery import open_store
from txfs.store.store import Store, StoreOptions

_LEAST_SHARE = 0.7
_SYNC_SECONDS = 0.005
_NAMES = [f"f{index}" for index in range(work.FILES_PER_COMMIT)]
_CHANGED_BYTES = 256 * KIB


class _SlowDisk(HostDisk):
    def sync(self, name: str) -> None:
        time.sleep(_SYNC_SECONDS)


def commits(lab: Lab) -> list[Row]:
    """Durable commits with and without a mirror."""
    goal = partial(Goal, "mirrored", "plain", "at least", _LEAST_SHARE)
    title = f"Durable commit of {len(_NAMES)} small files"
    on_mount = Row(f"{title}, with both sides on one disk", "commits/s", [goal()])
    slow = f"{title} on the engine, with a {_SYNC_SECONDS * 1000:g} ms sync on each side"
    on_engine = Row(slow, "commits/s", [goal()])
    data = work.payloads(work.COMMITTED_FILE)
    mounts = {
        "plain": mounted(Txfs(lab)),
        "mirrored": mounted(Txfs(lab, f"mirror={lab.directory()}")),
    }

    def commit(mount: Txfs) -> None:
        txfs.commit_files(mount.path, {name: next(data) for name in _NAMES})

    async def commit_on_engine(store: Store) -> float:
        async with Volume(store).running() as volume:
            count, start = 0, time.perf_counter()
            while not count or time.perf_counter() < start + lab.sizes.seconds:
                await engine.commit(volume, [(name, next(data)) for name in _NAMES])
                count += 1
            return count / (time.perf_counter() - start)

    for mount in mounts.values():
        commit(mount)
    for name in lab.turns(list(mounts)):
        with mounts[name].timed() as cost:
            count = work.repeat_for(lab.sizes.seconds, partial(commit, mounts[name]))
        on_mount.add(name, count / cost.seconds)
    for name in lab.turns(list(mounts)):
        with contextlib.closing(_on_slow_disks(lab, mirrored=name == "mirrored")) as store:
            on_engine.add(name, trio.run(commit_on_engine, store))
    return [on_mount, on_engine]


def _on_slow_disks(lab: Lab, mirrored: bool) -> Store:
    paths = [str(lab.directory()) for _ in range(2)]
    if not mirrored:
        return open_store(_SlowDisk(paths[0]), StoreOptions(), create=True)
    first, second = (Side(path, _SlowDisk(path)) for path in paths)
    return open_mirrored(first, second, StoreOptions())


def catching_up(lab: Lab) -> list[Row]:
    """A side that has missed a change to one file, in a small store and in a large one."""
    logging.getLogger("txfs.store.mirror").setLevel(logging.ERROR)  # A side goes missing at will.
    large = lab.sizes.snapshot_files
    names = {files: show_files(files) for files in (large // 100, large)}
    same = partial(Goal, names[large], names[large // 100], "at most", SAME)
    seconds = Row("Cold opening and catching up, after a change to one file", "ms", [same()])
    copied = Row("Pages copied for that", "KiB", [same()])
    pairs = {files: (lab.directory(), lab.directory()) for files in names}
    data = work.payloads(_CHANGED_BYTES)

    async def change(store: Store, files: int) -> None:
        async with Volume(store).running() as volume:
            await engine.commit(volume, [(engine.path_in_store(files, files // 2), next(data))])

    for files, (path, mirror) in pairs.items():
        shutil.copytree(engine.store_of_files(lab, files), path, dirs_exist_ok=True)
        _caught_up(path, mirror).close()
    for files in lab.turns(list(names)):
        path, mirror = pairs[files]
        with contextlib.closing(_opened(path, Mirroring(degraded=True))) as store:
            trio.run(change, store, files)
        host.evict(path)
        host.evict(mirror)
        start = time.perf_counter()
        with contextlib.closing(_caught_up(path, mirror)) as store:
            seconds.add(names[files], 1000 * (time.perf_counter() - start))
            assert store.mirror
            copied.add(names[files], store.mirror.copied_pages * PAGE / KIB)
    return [seconds, copied]


def _opened(path: Path, mirroring: Mirroring) -> Store:
    return open_at(str(path), StoreOptions(), mirroring, lambda disk: disk)


def _caught_up(path: Path, mirror: Path) -> Store:
    store = _opened(path, Mirroring(str(mirror)))
    assert store.mirror
    if side := store.mirror.catching_up:
        CatchUp(store, store.mirror, side).run()
    if len(store.mirror.current()) < 2 or not store.mirror.copied_pages:
        raise BenchError("the mirror had nothing to catch up on, or did not catch up")
    return store
