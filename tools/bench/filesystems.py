"""txfs and the filesystems that it is measured beside, behind one interface."""

import contextlib
import shutil
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import txfs
from tools.bench import host, reader
from tools.bench.lab import BenchError, Lab, Process
from tools.bench.sizes import GIB
from txfs.client import protocol

F = TypeVar("F", bound="Host")

_PATIENCE = 120
_UNMOUNT_TRIES = 50


@dataclass
class Cost:
    seconds: float = 0.0
    round_trips: int | None = None

    def trips_per(self, operations: float) -> float | None:
        return None if self.round_trips is None else self.round_trips / operations


class Host:
    """A directory of the host's filesystem. Its files are at `path`, and rest in `backing`."""

    name = "host"

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.home = lab.directory()
        self.path = self.backing = self.home / "data"
        self.backing.mkdir()

    def mount(self) -> None:
        pass

    def unmount(self) -> None:
        pass

    def settle(self) -> None:
        """Finishes background work, which would otherwise fall into another entrant's turn."""

    def chill(self) -> None:
        """Empties every cache between a reader and the disk."""
        self.unmount()
        host.evict(self.backing)
        self.mount()

    def remove(self) -> None:
        self.unmount()
        shutil.rmtree(self.home)

    def io(self) -> dict[str, int]:
        """The I/O counters of the process that reads the disk."""
        return host.proc_numbers("/proc/self/io")

    @contextlib.contextmanager
    def timed(self) -> Iterator[Cost]:
        cost, start = Cost(), time.perf_counter()
        yield cost
        cost.seconds = time.perf_counter() - start


class Fuse(Host):
    daemon: Process

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.path = self.home / "root"
        self.path.mkdir()
        self.log = self.home / "log"

    def _start(self) -> None:
        raise NotImplementedError

    def _finish(self) -> None:
        self.daemon.wait(_PATIENCE)

    def mount(self) -> None:
        self._start()
        deadline = time.monotonic() + _PATIENCE
        while not host.is_mounted(self.path):
            if self.daemon.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{self.name} did not mount: {self.log.read_text().strip()}")
            time.sleep(0.001)
        self.path.stat()

    def unmount(self) -> None:
        # A daemon's own check that it serves can keep the mount busy for a moment.
        for tries_left in reversed(range(_UNMOUNT_TRIES)):
            try:
                self.lab.run("fusermount3", "-u", self.path)
                break
            except BenchError:
                if not tries_left:
                    raise
                time.sleep(0.1)
        self._finish()

    def io(self) -> dict[str, int]:
        return host.proc_numbers(f"/proc/{self.daemon.pid}/io")


class Pyfuse(Fuse):
    """A daemon whose main thread reads each request and writes each reply."""

    @contextlib.contextmanager
    def timed(self) -> Iterator[Cost]:
        counters = f"/proc/{self.daemon.pid}/task/{self.daemon.pid}/io"
        before = host.proc_numbers(counters)
        with super().timed() as cost:
            yield cost
        after = host.proc_numbers(counters)
        # Each count also has calls that are no round trips, so the lesser is the closer.
        cost.round_trips = min(after[calls] - before[calls] for calls in ("syscr", "syscw"))


class Floor(Pyfuse):
    name = "floor"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.daemon = lab.start(sys.executable, "-m", "tools.bench.floor", self.path, log=self.log)

    def _start(self) -> None:
        assert self.daemon.stdin
        self.daemon.stdin.write(b"\n")
        self.daemon.stdin.flush()

    def _finish(self) -> None:
        """The process stays, since it is the only place where the files are."""

    def remove(self) -> None:
        super().remove()
        self.daemon.kill()
        self.daemon.wait()


class Fuse2fs(Fuse):
    name = "fuse2fs"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self._image = self.backing / "image"
        with open(self._image, "wb") as image:
            image.truncate(lab.sizes.big_file + GIB)
        lab.run("mkfs.ext4", "-q", "-b", "4096", "-E", "root_owner,lazy_journal_init", self._image)

    def _start(self) -> None:
        self.daemon = self.lab.start("fuse2fs", self._image, self.path, "-f", log=self.log)


class Bindfs(Fuse):
    name = "bindfs"

    def _start(self) -> None:
        command = "bindfs", "-f", "--no-allow-other", self.backing, self.path
        self.daemon = self.lab.start(*command, log=self.log)


class Overlay(Fuse):
    """All files are in its upper layer, so it never has to copy one up."""

    name = "fuse-overlayfs"

    def _start(self) -> None:
        layers = {layer: self.backing / layer for layer in ("lowerdir", "upperdir", "workdir")}
        for path in layers.values():
            path.mkdir(exist_ok=True)
        options = ",".join(f"{layer}={path}" for layer, path in layers.items())
        self.daemon = self.lab.start("fuse-overlayfs", "-f", "-o", options, self.path, log=self.log)


class Txfs(Pyfuse):
    name = "txfs"

    def __init__(self, lab: Lab, options: str = "defaults", copy_of: Path | None = None) -> None:
        super().__init__(lab)
        self._options = options
        if copy_of:
            shutil.copytree(copy_of, self.backing, dirs_exist_ok=True)

    def _start(self) -> None:
        arguments = "mount", "-f", "-o", self._options, self.backing, self.path
        self.daemon = self.lab.start(*self.lab.txfs, *arguments, log=self.log)

    def _finish(self) -> None:
        """A mount namespace that anyone has made meanwhile may hold a copy of the mount, and then
        the kernel tells the daemon nothing. So it is told to stop, as `txfs umount` does."""
        self.daemon.terminate()
        super()._finish()

    def settle(self) -> None:
        protocol.send(str(self.path), "sync")

    def counter(self, name: str) -> int:
        return int(txfs.status(self.path)["counters"][name])

    def space(self, name: str) -> int:
        return int(txfs.status(self.path)["space"][name])

    def taken(self) -> int:
        """The bytes that the host has allocated for the store."""
        return sum(path.stat().st_blocks * 512 for path in host.files_in(self.backing))

    def cpu_seconds(self) -> float:
        return time.clock_gettime(reader.cpu_clock(self.daemon.pid))

    def memory(self, field: str) -> int:
        """The daemon's `VmRSS`, or its peak `VmHWM`, in bytes."""
        return host.proc_numbers(f"/proc/{self.daemon.pid}/status")[field] << 10

    def reset_peak(self) -> None:
        """Making a store takes a burst of memory, under which a small workload would hide."""
        Path(f"/proc/{self.daemon.pid}/clear_refs").write_text("5")


def peers(lab: Lab) -> list[type[Host]]:
    """The peers that are installed."""
    found: list[type[Host]] = [Floor]
    if lab.has("fuse2fs", "fuse2fs", "fuse2fs") and lab.has("fuse2fs", "mkfs.ext4", "e2fsprogs"):
        found.append(Fuse2fs)
    if lab.has("bindfs", "bindfs", "bindfs"):
        found.append(Bindfs)
    return [*found, Host]


def mounted(filesystem: F) -> F:
    filesystem.mount()
    return filesystem
