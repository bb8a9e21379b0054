"""Another process that wants a plain read, and how long it waits while the daemon is busy."""

import contextlib
import sys
import time
from collections.abc import Iterator

import txfs
from tools.bench import reader
from tools.bench.filesystems import Txfs
from tools.bench.lab import BenchError
from tools.bench.results import Goal, Row

_LONGEST_WAIT_MS = 100


class Waits:
    """One row for each kind of work, in the order in which they were first watched."""

    def __init__(self) -> None:
        self.rows: dict[str, Row] = {}

    def add(self, work: str, size: str, used: float, waited: float) -> None:
        row = self.rows.setdefault(work, Row(f"A plain read's longest wait during {work}", "ms"))
        if size not in row.series:
            row.goals.append(Goal(size, None, "at most", _LONGEST_WAIT_MS))
        row.add(size, 1000 * used)
        row.add(f"{size}, on the clock", 1000 * waited)


class Bystander:
    """It reads only while it watches, and ends with the mount's `Lab` session at the latest."""

    def __init__(self, mount: Txfs, waits: Waits) -> None:
        self._mount = mount
        self._waits = waits
        txfs.commit_files(mount.path, {"bystander": b"x"})

    @contextlib.contextmanager
    def watching(self, work: str, size: str) -> Iterator[None]:
        """It goes on for a moment after the block, since what that set off can stall it too."""
        mount = self._mount
        arguments = reader.__file__, mount.path / "bystander", str(mount.daemon.pid)
        process = mount.lab.start(sys.executable, "-IS", *arguments, log=mount.log, answers=True)

        def longest() -> list[float]:
            assert process.stdin and process.stdout
            process.stdin.write(b"\n")
            process.stdin.flush()
            if not (answer := process.stdout.readline()):
                raise BenchError(f"the plain reader failed: {mount.log.read_text().strip()}")
            return [float(word) for word in answer.split()]

        try:
            longest()  # Now it is running.
            yield
            time.sleep(mount.lab.sizes.seconds)
            self._waits.add(work, size, *longest())
        finally:
            process.kill()
            process.wait()
