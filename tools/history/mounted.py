"""Rounds on a real mount, with one process for each client."""

import contextlib
import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from multiprocessing.pool import Pool
from pathlib import Path
from typing import NamedTuple

from tools.history.model import DIRECTORY_MODE, FILE_MODE, Record, Scene
from tools.history.search import Failure, check
from tools.history.syscalls import file_number, run_client

_CLIENTS = 4
_TURNS = 15
_PATIENCE = 60
_OPTIONS = "read_wait=20ms,plain_wait=1,cache_size=2M,safe_size=1M"
_CHECKOUT = Path(__file__).resolve().parents[2]


class Footprint(NamedTuple):
    resident_bytes: int
    kernel_inodes: int


def is_judged(record: Record, history: list[Record]) -> bool:
    """Until a truncate is answered the kernel keeps the old length, and pads reads with zeros."""
    return not record.kernel_read or not any(
        other.kind == "plain"
        and other.steps[0][0][:2] == ("resize", record.steps[0][0].file)
        and other.began < record.ended
        and record.began < other.ended
        for other in history
    )


def make_scene(top: Path) -> Scene:
    top.mkdir()
    top.chmod(DIRECTORY_MODE)
    files = [top / name for name in ("data", "counter", "log")]
    for file in files:
        file.touch()
        file.chmod(FILE_MODE)
    return Scene(*(file_number(path.stat().st_ino) for path in (top, *files)))


class Mounted:
    def __init__(self, point: Path, pid: int, pool: Pool) -> None:
        self._point = point
        self._pid = pid
        self._pool = pool

    def play(self, seed: int) -> Counter[str]:
        """The seed repeats the work, but here it cannot repeat the schedule."""
        scene = make_scene(top := self._point / f"round-{seed}")
        results = []
        for turns, clients in ((_TURNS, _CLIENTS), (0, 1)):
            work = [(top, scene, seed, number, turns) for number in range(clients)]
            try:
                results += self._pool.starmap_async(run_client, work, 1).get(_PATIENCE)
            except multiprocessing.TimeoutError:
                raise Failure("a client hung") from None
        history = [record for records, _ in results for record in records]
        check(scene, [record for record in history if is_judged(record, history)])
        shutil.rmtree(top)
        return sum((counts for _, counts in results), Counter())

    def footprint(self) -> Footprint:
        """Between rounds, once the kernel has stopped sending its FORGETs."""
        before, inodes = None, self._kernel_inodes()
        while inodes != before:
            time.sleep(0.5)
            before, inodes = inodes, self._kernel_inodes()
        pages = int(Path(f"/proc/{self._pid}/statm").read_text().split()[1])
        return Footprint(pages * os.sysconf("SC_PAGE_SIZE"), inodes)

    def _kernel_inodes(self) -> int:
        status = json.loads((self._point / ".txfs/status").read_bytes())
        return int(status["counters"]["kernel_inodes"])


@contextlib.contextmanager
def mounted(concurrency: str, fault: str | None = None) -> Iterator[Mounted]:
    txfs = [sys.executable, "-m", *(["tools.history.broken", fault] if fault else ["txfs"])]
    with tempfile.TemporaryDirectory(prefix="txfs-history-") as scratch:
        store, point, log = (Path(scratch, name) for name in ("store", "mnt", "log"))
        options = f"concurrency={concurrency},{_OPTIONS}"
        with (
            log.open("w") as errors,
            # A worker that dies of Ctrl-C can take the pool's lock with it.
            multiprocessing.get_context("spawn").Pool(
                _CLIENTS, signal.signal, (signal.SIGINT, signal.SIG_IGN)
            ) as pool,
            subprocess.Popen(
                [*txfs, "mount", "-f", store, point, "-o", options], cwd=_CHECKOUT, stderr=errors
            ) as daemon,
        ):
            try:
                deadline = time.monotonic() + _PATIENCE
                while not os.path.ismount(point):
                    if daemon.poll() is not None or time.monotonic() > deadline:
                        raise Failure(f"cannot mount: {log.read_text()}")
                    time.sleep(0.05)
                yield Mounted(point, daemon.pid, pool)
                require([*txfs, "umount", str(point)])
            except Exception as error:
                error.add_note(log.read_text())
                raise
            finally:
                daemon.kill()  # Nothing else frees a client that hangs.
                subprocess.run(["fusermount3", "-uzq", point], check=False)
        if re.search(r"\b(WARNING|ERROR|CRITICAL)\b", log.read_text()):
            raise Failure(f"the daemon logged:\n{log.read_text()}")
        require([*txfs, "check", str(store)])


def require(command: list[str]) -> None:
    done = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, text=True, timeout=_PATIENCE)
    if done.returncode:
        raise Failure(done.stdout + done.stderr)
